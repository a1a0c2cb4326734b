"""Signing keys, each with its tokens signed ahead."""

import base64
import json
import random
import secrets
import subprocess
import time

AUDIENCE = "https://ezauthz.example.com"
YEAR = 365 * 24 * 3600


def encode(data):
    data = data if isinstance(data, bytes) else json.dumps(data).encode()
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def openssl(*arguments, given=b""):
    return subprocess.run(["openssl", *arguments], input=given, capture_output=True, check=True).stdout


class Key:
    def __init__(self, folder, issuer):
        self.issuer = issuer
        self.id = secrets.token_hex(8)
        self.file = folder / f"{self.id}.pem"
        openssl("genrsa", "-out", self.file, "2048")
        modulus = openssl("rsa", "-in", self.file, "-noout", "-modulus").decode().split("=")[1]
        self.jwk = {"kty": "RSA", "kid": self.id, "n": encode(bytes.fromhex(modulus)), "e": "AQAB"}
        self.good = [self.sign("acme", YEAR) for _ in range(12)]
        self.strangers = [self.sign("stranger", YEAR) for _ in range(3)]
        self.banned = [self.sign("banned", YEAR) for _ in range(3)]
        self.expired = [self.sign("acme", -120) for _ in range(3)]
        self.file.unlink()

    def unsigned(self, owner, lifetime, **header):
        expiry = int(time.time()) + lifetime
        claims = {"iss": self.issuer, "aud": AUDIENCE, "sub": secrets.token_hex(8), "owner": owner}
        header = {"alg": "RS256", "kid": self.id} | header
        return f"{encode(header)}.{encode(claims | {'exp': expiry})}"

    def sign(self, owner, lifetime):
        text = self.unsigned(owner, lifetime)
        signature = openssl("dgst", "-sha256", "-sign", self.file, given=text.encode())
        return f"{text}.{encode(signature)}"

    def forge(self):
        """New claims under a good token's signature. No two are alike, so keeping them would show."""
        header = random.choice([{}, {"kid": secrets.token_hex(8)}, {"alg": "none"}])
        return f"{self.unsigned('acme', YEAR, **header)}.{random.choice(self.good).split('.')[2]}"

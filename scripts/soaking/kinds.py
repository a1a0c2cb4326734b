"""The kinds of request, each with its right answer and the service that it needs.

No kind needs the issuer, etcd or a particular node: the manual promises that keys, stored objects
and `$secret://` values stay in use, and that a reload or a drain loses nothing.
"""

import random
import secrets
from dataclasses import dataclass, field

FORGED_HEADERS = [
    "x-api-key",
    "x-vault-value",
    "x-ezoidc-role",
    "x_ezoidc_role",
    "x.ezoidc.role",
    "x-consumer-username",
    "X-Consumer-Custom-ID",
    "x-credential-identifier",
    "x-userinfo",
    "x-access-token",
]


@dataclass(frozen=True)
class Refusal:
    status: int
    text: str


@dataclass(frozen=True)
class Need:
    """While this service is stopped, the request must get this refusal."""

    service: str
    refusal: Refusal


@dataclass(frozen=True)
class Request:
    route: str
    headers: dict
    refusal: Refusal | None = None
    # For an allow: the values that each header may have. No other of ours may reach the upstream.
    upstream: dict = field(default_factory=dict)
    need: Need | None = None
    # Each allow must leave another remainder, or a count was lost.
    counted: bool = False


COUNTS = Need("Redis", Refusal(500, "failed to limit count"))
SLOTS = Need("Redis", Refusal(500, ""))
VAULT = Need("Vault", Refusal(503, "unavailable:variable"))


def bearer(tokens):
    return {"authorization": f"Bearer {random.choice(tokens)}"}


def forged():
    return {name: "forged" for name in FORGED_HEADERS}


def good(site, route="token", headers=None, **options):
    headers = bearer(site.key.good) | (headers or {})
    return Request(route, headers, upstream={"x-api-key": site.injected}, **options)


def refused_token(tokens, status, text):
    # These routes need a service for an allow, but a refusal counts nothing and loads nothing.
    route = random.choice(["token", "vault", "quota", "slot"])
    return Request(route, bearer(tokens), Refusal(status, text))


def consumer(name, key, headers=None):
    headers = {"apikey": key} | (headers or {})
    return Request("consumer", headers, upstream={"x-consumer-username": [name]})


def refused_key(key):
    return Request("consumer", {"apikey": key}, Refusal(401, "Invalid API key"))


def vault_variable(site):
    upstream = {"x-vault-value": [site.vault_value]}
    return Request("vault", bearer(site.key.good), upstream=upstream, need=VAULT)


def forged_identity(site):
    if random.getrandbits(1):
        return good(site, headers=forged())
    return consumer(*random.choice(site.consumers), forged())


KINDS = {
    "good token": good,
    "stranger's token": lambda site: refused_token(site.key.strangers, 403, "denied:variables"),
    "banned caller": lambda site: refused_token(site.key.banned, 403, "denied:request"),
    "forged token": lambda site: refused_token([site.key.forge()], 401, "invalid:"),
    "expired token": lambda site: refused_token(site.key.expired, 401, "invalid:claims:exp"),
    "withdrawn key": lambda site: refused_token(site.withdrawn_key.good, 401, "invalid:kid"),
    "stored consumer": lambda site: consumer(*random.choice(site.consumers)),
    "deleted consumer": lambda site: refused_key(random.choice(site.deleted_consumers)[1]),
    "unknown consumer": lambda site: refused_key(secrets.token_hex(16)),
    "consumer in Vault": lambda site: consumer("in-vault", site.vault_key),
    "Vault variable": vault_variable,
    "Redis quota": lambda site: good(site, "quota", need=COUNTS, counted=True),
    "spent Redis quota": lambda site: good(site, "spent", need=COUNTS, refusal=Refusal(429, "")),
    "Redis slot": lambda site: good(site, "slot", need=SLOTS),
    "forged identity": forged_identity,
    "forged identity alone": lambda site: Request("token", forged(), Refusal(401, "invalid:jwt")),
}

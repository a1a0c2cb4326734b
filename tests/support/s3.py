"""What s3.rs asks of botocore: `session CREDENTIALS URL` and `verify CREDENTIALS FILE`."""

import json
import re
import sys
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote

import boto3
from botocore.auth import S3SigV4Auth, SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

SIGNATURE = re.compile(
    r"AWS4-HMAC-SHA256 Credential=([^/]+)/\d+/([^/]+)/([^/]+)/aws4_request, "
    r"SignedHeaders=(\S+), Signature=(\w+)"
)


def session(keys, url):
    sts = boto3.client(
        "sts",
        endpoint_url=url,
        aws_access_key_id=keys["AccessKeyId"],
        aws_secret_access_key=keys["SecretAccessKey"],
    )
    reply = sts.assume_role(RoleArn="arn:aws:iam::123456789012:role/any", RoleSessionName="test")
    print(json.dumps(reply["Credentials"], default=str))


def verify_one(keys, seen):
    headers = dict(seen["headers"])
    key_id, region, service, names, given = SIGNATURE.fullmatch(headers["authorization"]).groups()
    names = names.split(";")
    assert key_id == keys["AccessKeyId"], seen
    assert headers.get("x-amz-security-token") == keys.get("SessionToken"), seen
    assert all(name in names for name in headers if name.startswith("x-amz-")), seen

    path, _, query = seen["target"].partition("?")
    if service == "s3":
        path = quote(unquote(path))
    request = AWSRequest(
        seen["method"],
        f"https://{headers['host']}{path}",
        params=parse_qsl(query, keep_blank_values=True),
    )
    for name, value in seen["headers"]:
        if name in names:
            request.headers[name] = value
    request.context["timestamp"] = headers["x-amz-date"]
    kind = S3SigV4Auth if service == "s3" else SigV4Auth
    signer = kind(Credentials(key_id, keys["SecretAccessKey"]), service, region)
    signer.payload = lambda _: seen["digest"]
    canonical = signer.canonical_request(request)
    assert signer.signature(signer.string_to_sign(request, canonical), request) == given, canonical


def verify(keys, file):
    requests = json.loads(Path(file).read_text())
    for seen in requests:
        verify_one(keys, seen)
    print(len(requests))


{"session": session, "verify": verify}[sys.argv[1]](json.loads(sys.argv[2]), sys.argv[3])

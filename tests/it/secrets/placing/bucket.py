"""An ordinary boto3 program, which takes its endpoint and keys from the environment.

It also stores an object for each KEY METADATA_NAME in its arguments, and prints its environment.
"""

import io
import json
import os
import sys
import uuid

import boto3
from boto3.s3.transfer import TransferConfig

s3 = boto3.client("s3")
bucket = f"b-{uuid.uuid4()}"
s3.create_bucket(Bucket=bucket)

keys = ["a b/c+d=é&%41~!.txt", "empty", "plain.txt"]
for key in keys:
    body = b"" if key == "empty" else key.encode()
    s3.put_object(Bucket=bucket, Key=key, Body=body, Metadata={"note": "two  spaces"})
    assert s3.get_object(Bucket=bucket, Key=key)["Body"].read() == body
assert s3.get_object(Bucket=bucket, Key="plain.txt", Range="bytes=0-4")["Body"].read() == b"plain"
assert [one["Key"] for one in s3.list_objects_v2(Bucket=bucket)["Contents"]] == keys
assert s3.list_objects_v2(Bucket=bucket, Prefix="a b/c+")["KeyCount"] == 1

large, copy = os.urandom(6 << 20), io.BytesIO()
in_parts = TransferConfig(multipart_threshold=5 << 20, multipart_chunksize=5 << 20)
s3.upload_fileobj(io.BytesIO(large), bucket, "large", Config=in_parts)
assert s3.head_object(Bucket=bucket, Key="large")["ETag"].endswith('-2"')
s3.download_fileobj(bucket, "large", copy, Config=in_parts)
assert copy.getvalue() == large

s3.copy_object(Bucket=bucket, Key="copy", CopySource={"Bucket": bucket, "Key": keys[0]})
s3.delete_object(Bucket=bucket, Key="copy")
for key, name in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
    s3.put_object(Bucket=bucket, Key=key, Body=b"", Metadata={name: "kept"})
    assert s3.head_object(Bucket=bucket, Key=key)["Metadata"] == {name: "kept"}
print(json.dumps(dict(os.environ)))

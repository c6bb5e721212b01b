"""An application's use of boto3. The environment names the endpoint and the key; a failure raises."""

import datetime
import io
import json
import os
import random
import subprocess
import tempfile
import urllib.request

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

# A retry would hide a failure.
ONCE = Config(retries={"total_max_attempts": 1})
LARGE = random.Random(1).randbytes(17 * 2**20 + 1)
KEY = "dir/a b+c é.bin"

s3 = boto3.client("s3", config=ONCE)


def read(bucket, key, **options):
    return s3.get_object(Bucket=bucket, Key=key, **options)["Body"].read()


def error_code(call, **arguments):
    try:
        call(**arguments)
    except ClientError as error:
        return error.response["Error"]["Code"]
    raise AssertionError(f"{call.__name__} should have failed")


def transfers(bucket):
    customer = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": os.urandom(32)}
    for writing, reading in [({}, {}), ({"ChecksumAlgorithm": "SHA256"}, {}), (customer, customer)]:
        s3.upload_fileobj(io.BytesIO(LARGE), bucket, KEY, ExtraArgs=writing)
        back = io.BytesIO()
        s3.download_fileobj(bucket, KEY, back, ExtraArgs=reading)
        assert back.getvalue() == LARGE
    s3.put_object(Bucket=bucket, Key=KEY, Body=LARGE)
    s3.copy({"Bucket": bucket, "Key": KEY}, bucket, "copy")
    assert read(bucket, "copy") == LARGE
    parts = s3.get_object_attributes(Bucket=bucket, Key="copy", ObjectAttributes=["ObjectParts"])["ObjectParts"]
    assert parts["TotalPartsCount"] == 3


def small_objects(bucket):
    keys = sorted(["empty", KEY, "dir/%41", "dir/\x01", "z"])
    for key in keys:
        # A file-like body makes boto3 wait for `100 Continue`, even if it is empty.
        s3.put_object(Bucket=bucket, Key=key, Body=io.BytesIO(b"" if key == "empty" else key.encode()))
    assert read(bucket, KEY, Range="bytes=4-6") == b"a b"
    for call in ["list_objects", "list_objects_v2"]:
        pages = s3.get_paginator(call).paginate(Bucket=bucket, PaginationConfig={"PageSize": 2})
        assert list(pages.search("Contents[].Key")) == keys
    s3.delete_object(Bucket=bucket, Key="dir/\x01")
    assert error_code(s3.put_object, Bucket=bucket, Key="z", IfNoneMatch="*") == "PreconditionFailed"
    assert error_code(s3.get_object, Bucket=bucket, Key="absent") == "NoSuchKey"


def presigning(bucket):
    # Left to itself, boto3 signs URLs and forms with version 2.
    for version in [None, "s3v4"]:
        signer = boto3.client("s3", config=Config(signature_version=version))
        target = {"Bucket": bucket, "Key": KEY}
        url = signer.generate_presigned_url("put_object", {**target, "ContentType": "text/plain"})
        urllib.request.urlopen(urllib.request.Request(url, b"put", {"Content-Type": "text/plain"}, method="PUT"))
        url = signer.generate_presigned_url("get_object", {**target, "ResponseContentDisposition": "inline; a=b c"})
        with urllib.request.urlopen(url) as response:
            assert (response.read(), response.headers["Content-Disposition"]) == (b"put", "inline; a=b c")

        form = signer.generate_presigned_post(bucket, KEY, Conditions=[["content-length-range", 1, 10]])
        fields = [word for name, value in form["fields"].items() for word in ["--form-string", f"{name}={value}"]]
        with tempfile.NamedTemporaryFile() as file:
            file.write(b"posted")
            file.flush()
            subprocess.run(
                ["curl", "-s", "--fail-with-body", *fields, "-F", f"file=@{file.name}", form["url"]], check=True
            )
        assert read(bucket, KEY) == b"posted"


def settings(bucket):
    """Each setting reads back as it was put."""
    tags = [{"Key": "team", "Value": "a b"}]
    lifecycle = [
        {
            "ID": "logs",
            "Status": "Enabled",
            "Filter": {"And": {"Prefix": "logs/", "Tags": tags}},
            "Expiration": {"Days": 9},
        },
        {
            "ID": "dated",
            "Status": "Disabled",
            "Filter": {"ObjectSizeGreaterThan": 5},
            "Expiration": {"Date": datetime.datetime(2099, 1, 1, tzinfo=datetime.UTC)},
        },
        {
            "ID": "parts",
            "Status": "Enabled",
            "Filter": {"Prefix": ""},
            "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 7},
        },
    ]
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": lifecycle})
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == lifecycle

    cors = [{"AllowedOrigins": ["https://app.tomos.test"], "AllowedMethods": ["GET", "PUT"], "MaxAgeSeconds": 60}]
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": cors})
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == cors

    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": tags})
    assert s3.get_bucket_tagging(Bucket=bucket)["TagSet"] == tags

    statement = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": f"arn:aws:s3:::{bucket}/*"}
    policy = json.dumps({"Version": "2012-10-17", "Statement": [statement]})
    s3.put_bucket_policy(Bucket=bucket, Policy=policy)
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == policy

    s3.put_bucket_acl(Bucket=bucket, ACL="public-read")
    acl = {name: s3.get_bucket_acl(Bucket=bucket)[name] for name in ["Owner", "Grants"]}
    s3.put_bucket_acl(Bucket=bucket, AccessControlPolicy=acl)
    assert sorted(grant["Grantee"]["Type"] for grant in acl["Grants"]) == ["CanonicalUser", "Group"]


def locked_versions(bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"})
    until = datetime.datetime.now(datetime.UTC).replace(microsecond=0) + datetime.timedelta(days=1)
    lock = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": until}
    version = s3.put_object(Bucket=bucket, Key=KEY, Body=b"kept", **lock)["VersionId"]
    assert s3.get_object_retention(Bucket=bucket, Key=KEY)["Retention"]["RetainUntilDate"] == until
    s3.delete_object(Bucket=bucket, Key=KEY)
    assert read(bucket, KEY, VersionId=version) == b"kept"
    assert error_code(s3.delete_object, Bucket=bucket, Key=KEY, VersionId=version) == "AccessDenied"
    s3.delete_object(Bucket=bucket, Key=KEY, VersionId=version, BypassGovernanceRetention=True)


for work in [transfers, small_objects, presigning, settings, locked_versions]:
    bucket = boto3.resource("s3", config=ONCE).create_bucket(Bucket=work.__name__.replace("_", "-"))
    work(bucket.name)
    bucket.object_versions.delete()
    bucket.delete()
assert s3.list_buckets()["Buckets"] == []

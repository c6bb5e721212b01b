"""Fills the store at PEER_URL, imports from it with `tomos`, and compares the two, version by version."""

import datetime
import os
import random
import subprocess
from concurrent.futures import ThreadPoolExecutor

import boto3
from botocore.config import Config

config = Config(request_checksum_calculation="when_required", response_checksum_validation="when_required")
here = boto3.client("s3", config=config)
there = boto3.client("s3", endpoint_url=os.environ["PEER_URL"], config=config)
ODD_KEYS = [
    "a b+c",
    "100%25 &<tag>",
    "ünï/çödé 写真",
    "dots./..x",
    "q?x=1#y",
    "tab\there",
    " edges ",
    "a",
    "a.b",
    "a-b/c",
]
MIB = 2**20
content = random.Random(1).randbytes


def tomos(*words):
    key = {f"TOMOS_REMOTE_{part}_KEY": os.environ[f"TOMOS_{part}_KEY"] for part in ("ACCESS", "SECRET")}
    done = subprocess.run(
        [os.environ["TOMOS"], *words], env=os.environ | key, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def put_in_parts(bucket, key, sizes):
    upload = {"Bucket": bucket, "Key": key}
    upload["UploadId"] = there.create_multipart_upload(**upload, Metadata={"parts": "many"})["UploadId"]
    parts = [
        {"PartNumber": number, "ETag": there.upload_part(**upload, PartNumber=number, Body=content(size))["ETag"]}
        for number, size in enumerate(sizes, 1)
    ]
    there.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})


def listing(s3, bucket):
    """The versions and the delete markers. Keys are sorted here, since some stores list folder by folder."""
    pages = list(s3.get_paginator("list_object_versions").paginate(Bucket=bucket))
    fields = ["Key", "VersionId", "IsLatest", "ETag", "Size"]
    lists = []
    for kind in ("Versions", "DeleteMarkers"):
        # botocore decodes a marker that Ceph has not encoded, and then gets some entries twice.
        entries = {(entry["Key"], entry["VersionId"]): entry for page in pages for entry in page.get(kind, [])}
        described = [
            {"second": int(entry["LastModified"].timestamp())} | {name: entry.get(name) for name in fields}
            for entry in entries.values()
        ]
        lists.append(sorted(described, key=lambda entry: entry["Key"]))
    return lists


def read(s3, bucket, version):
    name = {"Bucket": bucket, "Key": version["Key"], "VersionId": version["VersionId"]}
    got = s3.get_object(**name)
    tags = sorted(map(str, s3.get_object_tagging(**name)["TagSet"]))
    lock = [got.get(f"ObjectLock{part}") for part in ("Mode", "RetainUntilDate")]
    described = [got.get(field) for field in ("ETag", "Metadata", "CacheControl", "ContentEncoding")]
    return got["Body"].read(), described, tags, lock, got.get("ObjectLockLegalHoldStatus") == "ON"


def compare(bucket):
    theirs, ours = listing(there, bucket), listing(here, bucket)
    for kind_there, kind_here in zip(theirs, ours):
        assert kind_there == kind_here, [pair for pair in zip(kind_there, kind_here) if pair[0] != pair[1]][:3]
    for version in theirs[0]:
        if not version["Key"].startswith("many/"):
            assert read(there, bucket, version) == read(here, bucket, version), version
    return sum(map(len, theirs))


there.create_bucket(Bucket="history")
there.put_object(Bucket="history", Key="from before", Body=b"it has the id null")
there.put_bucket_versioning(Bucket="history", VersioningConfiguration={"Status": "Enabled"})
for key in [*ODD_KEYS, "from before"]:
    there.put_object(Bucket="history", Key=key, Body=content(100), Metadata={"colour": "red"}, Tagging="a=b%20c")
    there.delete_object(Bucket="history", Key=key)
    there.put_object(Bucket="history", Key=key, Body=content(200_000), CacheControl="no-cache")
there.delete_object(Bucket="history", Key=ODD_KEYS[0])
there.put_object(Bucket="history", Key="empty", Body=b"")
put_in_parts("history", "even", [8 * MIB, 8 * MIB, 5])
put_in_parts("history", "uneven", [5 * MIB + 1, 7 * MIB, 3])
put_in_parts("history", "one part", [1000])
# So that a page ends among one key's versions.
with ThreadPoolExecutor(4) as pool:
    keys = [f"many/{n} +é" for n in range(150)]
    list(pool.map(lambda key: [there.put_object(Bucket="history", Key=key, Body=bytes([n])) for n in range(7)], keys))
rule = {"ID": "old", "Status": "Enabled", "Filter": {"Prefix": "tmp/"}, "Expiration": {"Days": 30}}
there.put_bucket_lifecycle_configuration(Bucket="history", LifecycleConfiguration={"Rules": [rule]})
cors = [{"AllowedMethods": ["GET"], "AllowedOrigins": ["https://example.test"]}]
there.put_bucket_cors(Bucket="history", CORSConfiguration={"CORSRules": cors})

there.create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
until = datetime.datetime.now(datetime.UTC).replace(microsecond=0) + datetime.timedelta(days=2)
empty_md5 = "1B2M2Y8AsgTpgAmY7PhCfg=="
lock = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": until}
there.put_object(Bucket="locked", Key="kept", Body=b"", ContentMD5=empty_md5, **lock)
there.put_object(Bucket="locked", Key="held", Body=b"", ContentMD5=empty_md5, ObjectLockLegalHoldStatus="ON")

there.create_bucket(Bucket="plain")
for key in ODD_KEYS:
    there.put_object(Bucket="plain", Key=key, Body=content(10))

tomos("remote", "add", "peer", os.environ["PEER_URL"])
chosen = ["import", "peer", "--wait", "--bucket=history", "--bucket=locked", "--bucket=plain"]
first = tomos(*chosen)
assert f"{compare('history') + compare('locked') + compare('plain')} versions copied" in first, first
assert here.get_bucket_lifecycle_configuration(Bucket="history")["Rules"] == [rule | {"Status": "Disabled"}]
assert here.get_bucket_cors(Bucket="history")["CORSRules"] == there.get_bucket_cors(Bucket="history")["CORSRules"]

there.put_object(Bucket="history", Key="a", Body=b"newer")
there.delete_object(Bucket="history", Key="even")
there.put_object(Bucket="plain", Key="a", Body=b"overwritten")
assert "finished: 3 versions copied" in (second := tomos(*chosen)), second
print(compare("history"), "and", compare("plain"), "versions and delete markers are the same")

"""Holds `model_decisions` against botocore's model of S3, and against a running store. A failure raises."""

import base64
import datetime
import hashlib
import io
import random

import boto3
import model_decisions as decided
from botocore.config import Config
from botocore.exceptions import ClientError

s3 = boto3.client("s3", config=Config(retries={"total_max_attempts": 1}, parameter_validation=False))
model = s3.meta.service_model
METHODS = {operation: method for method, operation in s3.meta.method_to_api_mapping.items()}
BUCKET = "model"
# Values that pass the client's own checks, or that ask for something.
SAMPLES = {
    "Bucket": BUCKET,
    "CopySource": f"{BUCKET}/sample",
    "Date": datetime.datetime(2200, 1, 1, tzinfo=datetime.UTC),
    "Key": "sample",
    "MFADelete": "Enabled",
    "Payer": "Requester",
    "DefaultStorageClass": "STANDARD_IA",
    "SSEKMSEncryptionContext": "eyJhIjoiYiJ9",
    "TransitionDefaultMinimumObjectSize": "varies_by_storage_class",
}


def status(operation, **arguments):
    try:
        return getattr(s3, METHODS[operation])(**arguments)["ResponseMetadata"]["HTTPStatusCode"]
    except ClientError as error:
        return error.response["ResponseMetadata"]["HTTPStatusCode"]


def sample(name, shape, wanted=(), whole=False):
    """A value with its required members and those on the path `wanted`, or all of them if `whole`."""
    if shape.type_name == "structure":
        names = [it for it in shape.members if whole or it in shape.required_members or (it,) == wanted[:1]]
        value = {}
        for it in names:
            is_wanted = (it,) == wanted[:1]
            value[it] = sample(it, shape.members[it], wanted[1:] if is_wanted else (), whole or wanted == (it,))
        return value
    if shape.type_name == "list":
        return [sample(name, shape.member, wanted, whole)]
    plain = {"integer": 1, "long": 1, "boolean": True, "blob": b"x", "map": {}, "timestamp": SAMPLES["Date"]}
    return SAMPLES.get(name, plain.get(shape.type_name, (getattr(shape, "enum", None) or ["x"])[0]))


def members(shape, parent="", path=()):
    """The name on the wire and the path of each member, but not of those inside one that is refused."""
    while shape.type_name == "list":
        shape = shape.member
    for key, member in getattr(shape, "members", {}).items():
        name = member.serialization.get("name", key)
        name = f"{parent}.{name}" if f"{parent}.{name}" in decided.REFUSED else name
        yield name, (*path, key)
        if name not in decided.REFUSED:
            yield from members(member, name, (*path, key))


def undecided():
    others = decided.UNSET_OPERATIONS + decided.REFUSED_OPERATIONS + decided.OPERATIONS_OF_OTHER_HOSTS
    yield from set(model.operation_names) ^ set(decided.HONOURED_OPERATIONS + others)
    for operation in decided.HONOURED_OPERATIONS:
        honoured = f"{decided.HONOURED_EVERYWHERE} {decided.HONOURED.get(operation, '')}".split()
        for name, _ in members(model.operation_model(operation).input_shape):
            if name not in [*honoured, *decided.REFUSED, *decided.PASSED_OVER]:
                yield f"{name} of {operation}"
    for shape, (working, refused) in decided.VALUES.items():
        yield from set(model.shape_for(shape).enum) ^ set(working + refused)


def wrongly_answered():
    for operation in decided.REFUSED_OPERATIONS:
        shape = model.operation_model(operation).input_shape
        wanted = shape.serialization.get("payload", "MaxDirectoryBuckets")
        if status(operation, **sample("", shape, (wanted,))) != 501:
            yield operation
    for operation in decided.UNSET_OPERATIONS:
        if status(operation, **sample("", model.operation_model(operation).input_shape)) not in (200, 204, 404):
            yield operation
    for operation in decided.HONOURED_OPERATIONS:
        shape = model.operation_model(operation).input_shape
        for name, path in [("", ()), *members(shape)]:
            if name in ["", *decided.REFUSED, *decided.PASSED_OVER]:
                s3.put_object(Bucket=BUCKET, Key="sample")
                answer = status(operation, **sample("", shape, path))
                if answer == 500 or (answer == 501) != (name in decided.REFUSED):
                    yield f"{name} of {operation}: {answer}"
    for shape, (working, refused) in decided.VALUES.items():
        for value in working + refused:
            key = {"SSEKMSKeyId": "named"} if value == "aws:kms" else {}
            if value == "MD5":  # botocore leaves that one to its caller.
                key = {"ChecksumMD5": base64.b64encode(hashlib.md5(b"x").digest()).decode()}
            answer = status("PutObject", Bucket=BUCKET, Key="value", Body=b"x", **{shape: value}, **key)
            if answer != (200 if value in working else 501):
                yield f"{shape} {value}: {answer}"


def checksums_agree_with_the_clients():
    content = random.Random(1).randbytes(9 * 2**20)
    for algorithm in decided.CHECKSUMS:
        if algorithm == "MD5":
            continue  # botocore leaves that one to its caller.
        for size in (0, 1000, len(content)):
            s3.upload_fileobj(io.BytesIO(content[:size]), BUCKET, "summed", {"ChecksumAlgorithm": algorithm})
            read = s3.get_object(Bucket=BUCKET, Key="summed", ChecksumMode="ENABLED")
            assert read["Body"].read() == content[:size] and read[f"Checksum{algorithm}"], algorithm


assert not (problems := list(undecided())), f"decide on these in model_decisions.py: {problems}"
s3.create_bucket(Bucket=BUCKET, ObjectLockEnabledForBucket=True)
assert not (problems := list(wrongly_answered())), f"the store does not answer these as decided: {problems}"
checksums_agree_with_the_clients()

"""Sessions, through boto3. A failure raises. It prints a session's credentials, for a test of their expiry."""

import base64
import json
import os
import subprocess
import sys
import urllib.error
import urllib.request

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

TOMOS, OTHER_GATEWAY = sys.argv[1:]
ROLE = {"RoleArn": "arn:aws:iam::123456789012:role/anything", "RoleSessionName": "job-1"}


def tomos(*words):
    return json.loads(subprocess.check_output([TOMOS, *words, "--json"]))


def client(service, key, signature="s3v4", endpoint=OTHER_GATEWAY):
    return boto3.client(
        service,
        endpoint_url=endpoint,
        aws_access_key_id=key["AccessKeyId"],
        aws_secret_access_key=key["SecretAccessKey"],
        aws_session_token=key.get("SessionToken"),
        config=Config(signature_version=signature) if service == "s3" else None,
    )


def new_key(*limits):
    key = tomos("key", "create", "app", *limits)
    return {"AccessKeyId": key["access_key"], "SecretAccessKey": key["secret_key"]}


def assume(key, *statements, **more):
    policy = {"Policy": json.dumps({"Version": "2012-10-17", "Statement": statements})} if statements else {}
    return client("sts", key, endpoint=os.environ["AWS_ENDPOINT_URL"]).assume_role(**ROLE, **policy, **more)[
        "Credentials"
    ]


def allow(action, resource="*"):
    return {"Effect": "Allow", "Action": action, "Resource": f"arn:aws:s3:::{resource}"}


def code(call, **arguments):
    """The error code that the call gets, or None if it succeeds."""
    try:
        call(**arguments)
    except ClientError as error:
        return error.response["Error"]["Code"]


def status(request):
    try:
        return urllib.request.urlopen(request).status
    except urllib.error.HTTPError as error:
        return error.code


tomos("user", "add", "app")
tomos("bucket", "create", "own", "--owner", "app")
tomos("bucket", "create", "other")
parent = new_key()

whole = assume(parent)
s3 = client("s3", whole)
s3.put_object(Bucket="own", Key="tables/a", Body=b"a")
assert code(s3.create_bucket, Bucket="made") is None and code(s3.delete_bucket, Bucket="made") is None
assert client("sts", parent).get_caller_identity()["Arn"] == "arn:aws:iam:::user/app"
assert client("sts", whole).get_caller_identity()["Arn"].endswith("assumed-role/app/job-1")
assert code(client("sts", whole).assume_role, **ROLE) == code(client("sts", whole).get_session_token) == "AccessDenied"
assert code(assume, key=parent, DurationSeconds=43201) == "ValidationError"
assert code(assume, key=parent, PolicyArns=[{"arn": "arn:aws:iam::aws:policy/ReadOnly"}]) == "NotImplemented"

# A session has its parent's rights as they are now, and no more.
everything = client("s3", assume(parent, allow("s3:*")))
assert code(everything.list_objects_v2, Bucket="other") == "AccessDenied"
tomos("bucket", "grant", "other", "app", "--read")
assert code(everything.list_objects_v2, Bucket="other") is None
assert code(client("s3", assume(new_key("--read-only"))).put_object, Bucket="own", Key="x") == "AccessDenied"
assert code(client("s3", assume(new_key("--bucket", "other"))).list_objects_v2, Bucket="own") == "AccessDenied"
assert code(assume, key=new_key("--monitor")) == "AccessDenied"

denied = client("s3", assume(parent, {**allow("s3:*"), "Effect": "Deny"}))
assert code(denied.create_bucket, Bucket="made") == "AccessDenied"
assert code(client("s3", assume(parent, allow("s3:GetObject"))).head_object, Bucket="own", Key="absent") == "403"
lister = client("s3", assume(parent, allow(["s3:GetObject", "s3:ListBucket"])))
assert code(lister.head_object, Bucket="own", Key="absent") == "404"

narrow = assume(parent, allow(["s3:GetObject", "s3:PutObject"], "own/tables/*"))
for signature in ("s3v4", "s3"):
    s3 = client("s3", narrow, signature)
    s3.put_object(Bucket="own", Key="tables/b", Body=b"b")
    assert code(s3.put_object, Bucket="own", Key="b") == code(s3.delete_bucket_policy, Bucket="own") == "AccessDenied"
    assert s3.delete_objects(Bucket="own", Delete={"Objects": [{"Key": "tables/a"}]})["Errors"]
    for key, expected in (("tables/a", (200, 204)), ("elsewhere", (403, 403))):
        form = s3.generate_presigned_post("own", key)
        fields = [*form["fields"].items(), ("file", "content")]
        body = "".join(f'--b\r\nContent-Disposition: form-data; name="{n}"\r\n\r\n{v}\r\n' for n, v in fields) + "--b--"
        post = urllib.request.Request(form["url"], body.encode(), {"Content-Type": "multipart/form-data; boundary=b"})
        assert (
            status(s3.generate_presigned_url("get_object", {"Bucket": "own", "Key": key})),
            status(post),
        ) == expected

# A token cannot be edited, swapped or left out.
token = base64.urlsafe_b64decode(narrow["SessionToken"] + "==").replace(b"own/tables/*", b"own/********")
edited = base64.urlsafe_b64encode(token).decode().rstrip("=")
for other, expected in (
    (edited, "InvalidToken"),
    (whole["SessionToken"], "InvalidAccessKeyId"),
    (None, "InvalidAccessKeyId"),
):
    assert code(client("s3", {**narrow, "SessionToken": other}).put_object, Bucket="own", Key="b") == expected

tomos("key", "revoke", parent["AccessKeyId"], "--yes")
assert code(client("s3", whole).list_buckets) == "InvalidAccessKeyId"

root = {"AccessKeyId": os.environ["AWS_ACCESS_KEY_ID"], "SecretAccessKey": os.environ["AWS_SECRET_ACCESS_KEY"]}
print(json.dumps(assume(root), default=str))

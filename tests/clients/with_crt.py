"""Amazon's common runtime, on which Mountpoint and the fast transfer managers are built. A failure raises."""

import os
import random
import tempfile
from urllib.parse import urlsplit

from awscrt import auth, http, s3

ENDPOINT = urlsplit(os.environ["AWS_ENDPOINT_URL"]).netloc
key = auth.AwsCredentialsProvider.new_static(os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"])
client = s3.S3Client(
    region="us-east-1",
    tls_mode=s3.S3RequestTlsMode.DISABLED,
    signing_config=s3.create_default_s3_signing_config(region="us-east-1", credential_provider=key),
    part_size=5 * 2**20,
)


def send(method, path, kind, length=0, **options):
    headers = http.HttpHeaders([("host", ENDPOINT), ("content-length", str(length))])
    request = client.make_request(type=kind, request=http.HttpRequest(method, path, headers), **options)
    request.finished_future.result()


send("PUT", "/crt", s3.S3RequestType.DEFAULT, operation_name="CreateBucket")
with tempfile.TemporaryDirectory() as folder:
    for size in (0, 1, 11 * 2**20):
        content, sent, back = random.Random(size).randbytes(size), f"{folder}/sent", f"{folder}/back-{size}"
        with open(sent, "wb") as file:
            file.write(content)
        checksum = s3.S3ChecksumConfig(s3.S3ChecksumAlgorithm.CRC64NVME, s3.S3ChecksumLocation.TRAILER)
        send("PUT", "/crt/key", s3.S3RequestType.PUT_OBJECT, size, send_filepath=sent, checksum_config=checksum)
        checked = s3.S3ChecksumConfig(validate_response=True)
        send("GET", "/crt/key", s3.S3RequestType.GET_OBJECT, recv_filepath=back, checksum_config=checked)
        with open(back, "rb") as file:
            assert file.read() == content, size

"""A bucket as a file system, through fsspec. A failure raises."""

import os
import random

import s3fs

LARGE = random.Random(1).randbytes(11 * 2**20)
fs = s3fs.S3FileSystem(endpoint_url=os.environ["AWS_ENDPOINT_URL"], default_block_size=5 * 2**20)

fs.mkdir("files")
with fs.open("files/a b/large+1", "wb") as file:
    file.write(LARGE)
with fs.open("files/a b/large+1", "ab") as file:
    file.write(b"more")
assert fs.cat_file("files/a b/large+1", start=-6) == LARGE[-2:] + b"more"

fs.pipe_file("files/lock", b"first", mode="create")
try:
    fs.pipe_file("files/lock", b"second", mode="create")
except FileExistsError:
    assert fs.cat_file("files/lock") == b"first"
else:
    raise AssertionError("an exclusive write replaced a file")

fs.touch("files/a b/empty")
fs.mv("files/a b/*", "files/moved/")
assert fs.find("files") == ["files/lock", "files/moved/empty", "files/moved/large+1"]
assert fs.cat_file("files/moved/empty") == b""
fs.rm("files", recursive=True)
assert not fs.exists("files")

"""A partitioned Parquet dataset, written and queried through pyarrow. A failure raises."""

import os
import random

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from pyarrow import fs

ROWS = 3000

s3 = fs.S3FileSystem(
    endpoint_override=os.environ["AWS_ENDPOINT_URL"],
    access_key=os.environ["AWS_ACCESS_KEY_ID"],
    secret_key=os.environ["AWS_SECRET_ACCESS_KEY"],
    region="us-east-1",
    allow_bucket_creation=True,
    allow_bucket_deletion=True,
    retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=1),
)
noise = random.Random(1)
table = pa.table(
    {
        "id": range(ROWS),
        "city": [["Oslo", "São Paulo", "a+b"][n % 3] for n in range(ROWS)],
        # Enough to make the single file below an upload in parts.
        "blob": [noise.randbytes(4096) for _ in range(ROWS)],
    }
)

s3.create_dir("lake/events")
pq.write_table(table, "lake/whole.parquet", filesystem=s3, row_group_size=500)
assert pq.read_table("lake/whole.parquet", filesystem=s3).equals(table)
found = pq.read_table("lake/whole.parquet", filesystem=s3, columns=["id"], filters=[("id", ">=", ROWS - 2)])
assert found["id"].to_pylist() == [ROWS - 2, ROWS - 1]

ds.write_dataset(
    table, "lake/events", filesystem=s3, format="parquet", partitioning=["city"], partitioning_flavor="hive"
)
events = ds.dataset("lake/events", filesystem=s3, partitioning="hive")
assert events.count_rows(filter=ds.field("city") == "São Paulo") == ROWS // 3
assert events.to_table().sort_by("id").select(table.column_names).equals(table)

s3.move("lake/whole.parquet", "lake/moved.parquet")
listed = s3.get_file_info(fs.FileSelector("lake"))
assert {(it.base_name, it.is_file) for it in listed} == {("events", False), ("moved.parquet", True)}
s3.delete_dir("lake")
assert s3.get_file_info("lake").type == fs.FileType.NotFound

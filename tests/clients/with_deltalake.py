"""Writers that race to append to one Delta table, with only conditional writes between them. A failure raises."""

import multiprocessing
import os

import boto3
import pyarrow as pa
from deltalake import CommitProperties, DeltaTable, QueryBuilder, write_deltalake

WRITERS, APPENDS = 3, 6
TABLE = "s3://lake/events"
OPTIONS = {"AWS_ENDPOINT_URL": os.environ["AWS_ENDPOINT_URL"], "AWS_ALLOW_HTTP": "true", "AWS_REGION": "us-east-1"}


def append(ids):
    patient = CommitProperties(max_commit_retries=100)
    for n in ids:
        write_deltalake(TABLE, pa.table({"id": [n]}), mode="append", storage_options=OPTIONS, commit_properties=patient)


def race(ids, start):
    start.wait()
    append(ids)


if __name__ == "__main__":
    boto3.client("s3").create_bucket(Bucket="lake")
    append([-1])
    processes = multiprocessing.get_context("spawn")
    start, ids = processes.Barrier(WRITERS), range(WRITERS * APPENDS)
    writers = [processes.Process(target=race, args=(ids[n::WRITERS], start)) for n in range(WRITERS)]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    table = DeltaTable(TABLE, storage_options=OPTIONS)
    assert table.version() == len(ids), "each append is one commit"
    table.optimize.compact()
    table.vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)
    rows = pa.table(QueryBuilder().register("events", table).execute("select id from events").read_all())
    assert sorted(rows["id"].to_pylist()) == [-1, *ids]

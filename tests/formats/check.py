"""Checks the drives of a healthy, stopped store against the docs, with none of Tomos's code.

    check.py DRIVES [BLOBS]

DRIVES holds one directory for each drive. The blobs that the catalog refers to are written into BLOBS.
"""

import sys
from pathlib import Path

import catalog
import digests
import journal
import packs
import shards
from drive import Drive, read_drive
from placement import Map
from wire import Mismatch, expect, le, within


def read_blob(name: bytes, blob: catalog.Blob, store_map: Map, drives: list[Drive]) -> bytes:
    chunks = []
    for chunk, run, length in blob.chunks(name):
        with within(f"chunk {chunk.hex()}"):
            held = {drive.server: drive.records[chunk] for drive in drives if chunk in drive.records}
            expect(len(held) >= run.k + run.m, "a shard is missing")
            row = store_map.row_of(shards.chunk_hash(chunk))
            for server, record in held.items():
                shard = record.name
                expect((shard.codec, shard.k, shard.length) == (run.codec, run.k, length), "not as its blob says")
                expect(row[shard.number] == server, f"shard {shard.number} is not at home")
            chunks.append(shards.join_chunk(list(held.values())))
    return b"".join(chunks)


def read_store(directory: Path) -> dict[bytes, bytes]:
    """The bytes of each blob that is not dead, by its name."""
    drives = [read_drive(path) for path in sorted(directory.iterdir())]
    anchor = max((drive.share.anchor for drive in drives if drive.share.anchor), key=lambda anchor: anchor.ballot)
    with within("the journal"):
        entries, counters = journal.replay(anchor, {drive.id: drive.share for drive in drives})
    records = {key: catalog.decode(key, value) for key, value in entries.items()}
    store_map = records[b"!map"]
    assert isinstance(store_map, Map)
    for drive in drives:
        expect(drive.store == anchor.store == store_map.store, f"server {drive.server} is of another store")
        expect(drive.map.epoch < store_map.epoch or drive.map == store_map, f"server {drive.server} has another map")

    recorded = {key[1:]: it for key, it in records.items() if isinstance(it, catalog.Blob)}
    expected = {key: value for key, value in counters.items() if key[:1] == b"e"}
    expect(expected == digests.expected_counters(recorded), "the catalog's digests are not those of its blobs")
    blobs = {name: it for name, it in recorded.items() if it.references and it.home < catalog.JOURNAL}
    chunks = sum(1 for name, blob in blobs.items() for _ in blob.chunks(name))
    expect(counters.get(b"bchunks", bytes(8)) == le(chunks, 8), f"the catalog does not count {chunks} chunks")
    chunked = {name: read_blob(name, blob, store_map, drives) for name, blob in blobs.items()}
    return chunked | packs.read_small_blobs(records, chunked)


def main(drives: str, output: str | None = None) -> None:
    try:
        blobs = read_store(Path(drives))
    except (Mismatch, OSError) as error:
        sys.exit(str(error))
    if output:
        for name, data in blobs.items():
            Path(output, name.hex()).write_bytes(data)
    print(f"{len(blobs)} blobs are as the docs say")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])

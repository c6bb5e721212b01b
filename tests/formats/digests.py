"""The digests that servers and the catalog keep of each range, as docs/internals/formats.md gives them."""

import struct
from collections import Counter
from collections.abc import Iterable

import catalog
import shards
from wire import U64, crc32c, le

# The last byte of the key of a range's counter.
DIGEST, DEAD, NARROW_OR_SMALL = b"\0", b"\1", b"\2"


def range_of(chunk: bytes) -> int:
    """The top 12 bits of its position."""
    return shards.position(chunk) >> 52


def digest(chunk: bytes, codec: int, k: int, m: int, length: int) -> int:
    """In a sum of these, the low 24 bits count the chunks and the rest add up their checksums."""
    named = le(shards.position(chunk), 8) + struct.pack("<20s4BI", chunk, codec, k, m, 0, length)
    return 1 + (int.from_bytes(crc32c(named), "little", signed=True) >> 6 << 24)


def of_shards(names: Iterable[shards.Name]) -> dict[tuple[int, int, int, int | None], int]:
    sums: Counter[tuple[int, int, int, int | None]] = Counter()
    for it in names:
        sums[range_of(it.chunk), it.k, it.m, it.number] += digest(it.chunk, it.codec, it.k, it.m, it.length)
    return dict(sums)


def expected_counters(blobs: dict[bytes, catalog.Blob]) -> dict[bytes, bytes]:
    sums: Counter[bytes] = Counter()
    for name, blob in blobs.items():
        chunks = list(blob.chunks(name)) if blob.home != catalog.UNCOUNTED else []
        for chunk, run, length in chunks:
            layout = bytes([run.k, run.m])
            of_range = b"er" + range_of(chunk).to_bytes(2, "big") + layout
            sums[of_range + DIGEST] += digest(chunk, run.codec, run.k, run.m, length)
            if not blob.references:
                sums[of_range + DEAD] += 1
                continue
            sums[of_range + NARROW_OR_SMALL] += blob.narrow or (len(chunks) > 1 and blob.chunk_size < 4 << 20)
            sums[b"el" + layout] += 1
            sums[b"eb" + blob.bucket + layout + bytes([run.codec, len(chunks) > 1 and blob.chunk_size < 16 << 20])] += 1
    return {key: le(total & U64, 8) for key, total in sums.items() if total}

"""Shards, the segments that hold them and the index that finds them, as docs/internals/formats.md gives them."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import codes
from wire import U64, Cursor, crc32c, expect, le

ROW = 32 << 10
PAGE, PER_PAGE, MAX_FENCES = 4096, 107, 32768
WHOLE, DAMAGED, DELETED = range(3)


def mix(x: int) -> int:
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & U64
    x = (x ^ x >> 27) * 0x94D049BB133111EB & U64
    return x ^ x >> 31


def chunk_hash(chunk: bytes) -> int:
    lease, serial, index, _ = struct.unpack(">QIII", chunk)
    return mix(lease ^ mix(serial << 32 | index))


def position(chunk: bytes) -> int:
    return int(f"{chunk_hash(chunk):064b}"[::-1], 2)


@dataclass(frozen=True)
class Name:
    chunk: bytes
    codec: int
    k: int
    m: int
    number: int
    length: int

    @staticmethod
    def read(cursor: Cursor) -> "Name":
        name = Name(*struct.unpack("<20s4BI", cursor.take(28)))
        expect(name.codec < len(codes.CODECS) and name.chunk[-1] == name.k > 0, f"an impossible shard: {name}")
        return name

    def stripe_lengths(self) -> list[int]:
        return [min(self.k * ROW, self.length - at) for at in range(0, self.length, self.k * ROW)]


@dataclass(frozen=True)
class Record:
    name: Name
    digests: dict[int, bytes]
    header_length: int
    length: int
    blocks: list[bytes]
    digest: bytes


def read_record(cursor: Cursor, nonce: int, segment: int) -> Record:
    offset = cursor.at
    expect(cursor.take(4) == b"\xd4\x53\x48\1", f"no record at {offset}")
    name, mask = Name.read(cursor), cursor.fixed(4)
    digests = {shard: cursor.take(4) for shard in range(32) if mask >> shard & 1}
    covered = le(nonce, 8) + le(segment, 4) + le(offset, 4) + cursor.data[offset : cursor.at]
    expect(cursor.take(4) == crc32c(covered), f"the header at {offset} fails its checksum")
    header_length, blocks, checksums = cursor.at - offset, [], b""
    for stripe, length in enumerate(name.stripe_lengths()):
        blocks.append(cursor.take(codes.block_length(codes.CODECS[name.codec], name.k, name.number, length)))
        checksums += crc32c(name.chunk + bytes([name.codec, name.k, name.number]) + le(stripe, 4) + blocks[-1])
        expect(cursor.take(4) == checksums[-4:], f"block {stripe} of the record at {offset} fails its checksum")
    return Record(name, digests, header_length, cursor.at - offset, blocks, crc32c(checksums))


def read_segment(path: Path, nonce: int) -> Iterator[tuple[int, Record]]:
    """Each record, with its offset."""
    cursor = Cursor(path.read_bytes())
    end = len(cursor.data.rstrip(b"\0"))
    while cursor.at < end:
        yield cursor.at, read_record(cursor, nonce, int(path.stem, 16))
    expect(len(cursor.rest()) <= 256 << 10, "too many zeros at the end")


@dataclass(frozen=True)
class Entry:
    name: Name
    segment: int
    offset: int
    header_length: int
    state: int


def read_run(path: Path, count: int) -> list[Entry]:
    cursor, pages = Cursor(path.read_bytes()), -(-count // PER_PAGE)

    def checked(page: int, length: int) -> Cursor:
        data = cursor.take(length)
        expect(cursor.take(4) == crc32c(le(int(path.stem, 16), 4) + le(page, 8) + data), f"page {page} is damaged")
        return Cursor(data)

    entries: list[Entry] = []
    for number in range(pages):
        page = checked(number, PAGE - 4)
        for _ in range(min(PER_PAGE, count - len(entries))):
            entries.append(Entry(Name.read(page), page.fixed(4), page.fixed(4), page.fixed(1), page.variant(3)))
        expect(not any(page.rest()), f"bytes follow the entries of page {number}")
    keys = [(position(entry.name.chunk), entry.name.chunk) for entry in entries]
    expect(keys == sorted(set(keys)), "the entries are out of order")
    stride = next(1 << power for power in range(64) if pages <= MAX_FENCES << power)
    fences = b"".join(le(first, 8) for first, _ in keys[:: stride * PER_PAGE])
    expect(checked(pages, len(fences)).data == fences and not cursor.rest(), "the fences are wrong")
    return entries


def join_chunk(records: list[Record]) -> bytes:
    """A chunk's bytes, once its shards agree with each other's digests and with a fresh encoding."""
    first, by_number = records[0].name, {record.name.number: record for record in records}
    for record in records:
        expect(record.digests.keys() >= {record.name.number, *range(first.k)}, "a digest is missing")
        for number in record.digests.keys() & by_number.keys():
            expect(record.digests[number] == by_number[number].digest, f"the digest of shard {number} is wrong")
    stripes = []
    for stripe, length in enumerate(first.stripe_lengths()):
        blocks = {number: record.blocks[stripe] for number, record in by_number.items()}
        stripes.append(codes.join(codes.CODECS[first.codec], first.k, length, blocks))
    return b"".join(stripes)

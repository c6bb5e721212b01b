"""The catalog's records of blobs, the map and the workers, as docs/internals/formats.md gives them."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from placement import Map
from wire import Cursor, expect, whole, within

# The tables of docs/internals/records.md, of whose values only the version is checked.
S3_TABLES = b"AIKMBSOVNUPLTFXmo"
# These have a version 2 as well.
TIED_TABLES = b"OVNF"
UNCOUNTED, CHUNKS, QUEUED, JOURNAL, PACKED = range(5)


def read_blob_name(cursor: Cursor) -> bytes:
    return cursor.id().to_bytes(8, "big") + cursor.varint().to_bytes(4, "big")


def read_codec(cursor: Cursor) -> int:
    return cursor.variant(3)


def read_layout(cursor: Cursor) -> bytes:
    return cursor.take(2)


@dataclass(frozen=True)
class Run:
    first: int
    encoding: int
    codec: int
    k: int
    m: int


@dataclass(frozen=True)
class Blob:
    length: int
    chunk_size: int
    references: int
    runs: list[Run]
    bucket: bytes
    narrow: bool
    home: int = UNCOUNTED
    # The name of its pack, and its offset there.
    packed_at: tuple[bytes, int] | None = None

    @staticmethod
    def read(cursor: Cursor) -> "Blob":
        bucket, length, chunk_bits, references = cursor.id(), cursor.varint(), cursor.fixed(1), cursor.varint()
        _generation, narrow = cursor.varint(), cursor.flag()
        runs = cursor.list_of(lambda run: Run(run.varint(), run.varint(), read_codec(run), *read_layout(run)))
        return Blob(length, 1 << chunk_bits, references, runs, bucket.to_bytes(8, "big"), narrow)

    @staticmethod
    def read_with_home(cursor: Cursor) -> "Blob":
        blob, home = Blob.read(cursor), cursor.variant(5)
        packed_at = (read_blob_name(cursor), cursor.varint()) if home == PACKED else None
        return replace(blob, home=home, packed_at=packed_at)

    def chunks(self, blob: bytes) -> Iterator[tuple[bytes, Run, int]]:
        """The name, run and length of each chunk."""
        for index, at in enumerate(range(0, self.length if self.home < JOURNAL else 0, self.chunk_size)):
            run = [run for run in self.runs if run.first <= index][-1]
            name = blob + index.to_bytes(4, "big") + run.encoding.to_bytes(4, "big")
            yield name, run, min(self.chunk_size, self.length - at)


def read_request(cursor: Cursor) -> object:
    job, ticket = cursor.variant(6), cursor.varint()
    return job, ticket, cursor.optional(lambda grace: (grace.varint(), grace.varint())), cursor.flag()


def read_scrub(cursor: Cursor) -> object:
    return cursor.varint(), cursor.optional(lambda scrub: (scrub.varint(), scrub.optional(Cursor.varint)))


def read_places(cursor: Cursor) -> object:
    def read_place(place: Cursor) -> object:
        return place.varint(), place.varint(), place.optional(Cursor.varint)

    return cursor.varint(), cursor.varint(), cursor.list_of(lambda it: (it.id(), it.optional(read_place)))


def read_waiting(cursor: Cursor) -> bytes | tuple[int, int]:
    return cursor.take(cursor.varint()) if cursor.variant(2) == 0 else (cursor.varint(), cursor.fixed(1))


READERS: dict[bytes, Callable[[Cursor], object]] = {
    rb"b.{12}": Blob.read,
    rb"i.{20}": read_waiting,
    rb"q.{20}": lambda value: (value.varint(), value.varint(), value.varint(), value.flag()),
    rb"d.{20}|lc.{8}": lambda _: None,
    rb"lo.{8}|!fence": Cursor.varint,
    rb"p.{8}": lambda value: (value.optional(read_codec), value.optional(read_layout)),
    rb"!map": Map.read,
    rb"!protection": lambda value: (read_codec(value), read_layout(value), value.flag(), value.varint()),
    rb"!suspension": Cursor.string,
    rb"!master-keys": lambda value: (value.list_of(lambda it: (it.take(8), it.optional(Cursor.varint))), value.flag()),
    rb"!level": lambda value: value.fixed(1),
    rb"!zones": lambda value: value.list_of(lambda it: (it.varint(), it.string())),
    rb"!lineage": lambda value: value.list_of(lambda it: (it.varint(), it.varint(), it.flag())),
    rb"wlease": lambda value: (value.varint(), value.varint(), value.optional(Cursor.varint), value.varint()),
    rb"wrequests": lambda value: value.list_of(read_request),
    rb"wscrub": read_scrub,
    rb"wplaces": read_places,
    rb"!rechunked": lambda value: value.list_of(Cursor.id),
    rb"cs.{40}": lambda value: (value.string(), value.string()),
    rb"cu.+": lambda value: value.list_of(lambda it: (it.string(), it.string())),
    rb"wboard|[%s].*" % S3_TABLES: lambda value: value.take(len(value.rest())),
}


def decode(key: bytes, value: bytes) -> object:
    with within(key):
        if re.fullmatch(rb"b.{12}", key, re.DOTALL) and value[:1] == b"\2":
            return whole(value[1:], Blob.read_with_home)
        readers = [read for pattern, read in READERS.items() if re.fullmatch(pattern, key, re.DOTALL)]
        expect(
            readers and value[:1] in ([b"\1", b"\2"] if key[0] in TIED_TABLES else [b"\1"]), "an unknown key or version"
        )
        return whole(value[1:], readers[0])

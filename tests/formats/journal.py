"""The embedded catalog's journal, and the export that is its snapshot, as docs/internals/catalog.md gives them."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import codes
from wire import U64, Cursor, crc32c, crc64, expect, le, register, whole, within

PIECE = 1 << 20
FIRST_PART, LAST_PART = 1, 2

Ballot = tuple[int, int]
Position = tuple[int, bytes]
# The entries and the counters.
Tables = tuple[dict[bytes, bytes], dict[bytes, bytes]]


def read_ballot(cursor: Cursor) -> Ballot:
    return cursor.varint(), cursor.varint()


def read_position(cursor: Cursor) -> Position:
    return cursor.varint(), cursor.take(8)


def read_set(cursor: Cursor) -> list[int]:
    members, _parity, _since = cursor.list_of(Cursor.id), cursor.varint(), read_ballot(cursor)
    return members


@dataclass(frozen=True)
class Snapshot:
    ballot: Ballot
    position: Position
    length: int
    holders: list[int]
    parity: int

    @staticmethod
    def read(cursor: Cursor) -> "Snapshot":
        ballot, position, length = read_ballot(cursor), read_position(cursor), cursor.varint()
        return Snapshot(ballot, position, length, cursor.list_of(Cursor.id), cursor.varint())


@dataclass(frozen=True)
class Anchor:
    store: int
    ballot: Ballot
    floor: int
    snapshot: Snapshot

    @staticmethod
    def read(cursor: Cursor) -> "Anchor":
        store, ballot = cursor.id(), read_ballot(cursor)
        _set, _handing_over, _former = read_set(cursor), cursor.list_of(read_set), cursor.list_of(read_set)
        return Anchor(store, ballot, cursor.varint(), Snapshot.read(cursor))


@dataclass(frozen=True)
class File:
    number: int
    nonce: int
    begun: Ballot
    first_entry: int | None

    @staticmethod
    def read(cursor: Cursor) -> "File":
        number, nonce, begun = cursor.varint(), cursor.id(), read_ballot(cursor)
        return File(number, nonce, begun, cursor.varint() if cursor.variant(2) == 0 else None)

    def mark(self, offset: int) -> bytes:
        return le(self.nonce ^ offset * 0x9E3779B97F4A7C15 & U64, 8)


@dataclass(frozen=True)
class Record:
    ballot: Ballot
    position: Position
    k: int
    m: int
    index: int
    length: int
    shard: bytes

    @staticmethod
    def read(cursor: Cursor) -> "Record":
        ballot, position, (k, m, index) = read_ballot(cursor), read_position(cursor), cursor.take(3)
        return Record(ballot, position, k, m, index, cursor.varint(), cursor.string())


@dataclass
class Share:
    """What one drive holds of the journal."""

    anchor: Anchor | None
    records: list[Record] = field(default_factory=list)
    # Its shard of each piece of its anchor's snapshot.
    pieces: list[bytes] = field(default_factory=list)


def read_manifest(cursor: Cursor) -> tuple[Anchor | None, list[File]]:
    _generation, _born = cursor.varint(), read_ballot(cursor)
    return cursor.optional(Anchor.read), cursor.list_of(File.read)


def read_log(cursor: Cursor, file: File) -> list[Record]:
    records: list[Record] = []
    while True:
        mark = file.mark(cursor.at)
        expect(cursor.take(8) == mark, f"no mark after {len(records)} frames")
        if not any(cursor.rest()):
            break
        length, checksum = cursor.fixed(4), cursor.take(4)
        body = cursor.take(length)
        expect(checksum == crc32c(mark + body), f"frame {len(records)} fails its checksum")
        records.append(whole(body, Record.read))
    starts = [(record.ballot, record.position[0]) for record in records[:1]]
    expect(starts == [(file.begun, file.first_entry)], "the log does not start as the manifest says")
    return records


def read_pieces(cursor: Cursor, file: File, snapshot: Snapshot) -> list[bytes]:
    pieces: list[bytes] = []
    for at in range(0, snapshot.length, PIECE):
        length = codes.row_length(codes.RS, len(snapshot.holders) - snapshot.parity, min(PIECE, snapshot.length - at))
        mark, checksum = file.mark(cursor.at), cursor.take(4)
        pieces.append(cursor.take(length))
        expect(checksum == crc32c(mark + pieces[-1]), f"piece {at // PIECE} fails its checksum")
    expect(not cursor.rest(), "bytes follow the last piece")
    return pieces


def read_share(directory: Path) -> Share:
    anchor, files = register(directory / "tomos.anchor", read_manifest)
    share = Share(anchor)
    for file in files:
        with within(path := directory / f"{file.number:016x}.journal"):
            if file.first_entry is not None:
                share.records += read_log(Cursor(path.read_bytes()), file)
            elif anchor and anchor.snapshot.ballot == file.begun:
                share.pieces = read_pieces(Cursor(path.read_bytes()), file, anchor.snapshot)
    return share


def read_export(cursor: Cursor) -> Tables:
    expect(cursor.take(9) == b"TOMOSCAT\1", "not an export")
    tables: Tables = {}, {}
    checksum, last = bytes(8), (0, b"")
    while True:
        length, stored = cursor.fixed(4), cursor.take(8)
        body = Cursor(cursor.take(length))
        expect(stored == (checksum := crc64(checksum + body.data)), "a block fails its checksum")
        kind, key = body.variant(3), b""
        if kind == 2:
            counts = b"".join(le(len(table), 8) for table in tables)
            expect(body.rest() == counts and not cursor.rest(), "the end is wrong")
            return tables
        while body.at < length:
            key = key[: body.varint()] + body.string()
            expect(last < (kind, key), "the keys do not ascend")
            tables[kind][key], last = body.string(), (kind, key)


def apply_message(cursor: Cursor, tables: Tables) -> None:
    expect(cursor.take(1) == b"\1", "a message of another format")
    for table in tables:
        for _ in range(cursor.varint()):
            key, value = cursor.string(), cursor.optional(Cursor.string)
            if value is None:
                table.pop(key, None)
            else:
                table[key] = value
    expect(not cursor.rest(), "bytes follow a message")


def replay(anchor: Anchor, shares: dict[int, Share]) -> Tables:
    """The catalog in the snapshot and the log, given each drive's share by its id."""
    snapshot = anchor.snapshot
    k, export = len(snapshot.holders) - snapshot.parity, b""
    expect(shares.keys() >= set(snapshot.holders), "a holder of the snapshot is missing")
    for piece in zip(*(shares[holder].pieces for holder in snapshot.holders), strict=False):
        export += codes.join(codes.RS, k, min(PIECE, snapshot.length - len(export)), dict(enumerate(piece)))
    tables = read_export(Cursor(export))

    by_entry: dict[int, list[Record]] = defaultdict(list)
    for share in shares.values():
        for record in share.records:
            by_entry[record.position[0]].append(record)
    (entry, digest), message = snapshot.position, b""
    while records := by_entry.get(entry := entry + 1):
        latest = max(records, key=lambda record: record.ballot)
        shards = {record.index: record.shard for record in records if record.ballot == latest.ballot}
        expect(len(shards) == latest.k + latest.m, f"entry {entry} lacks a shard")
        payload = codes.join(codes.RS, latest.k, latest.length, shards)
        expect(latest.position[1] == (digest := crc64(digest + payload)), f"entry {entry} has the wrong digest")
        flags = payload[0] if payload else 0
        message = payload[1:] if flags & FIRST_PART else message + payload[1:]
        if flags & LAST_PART:
            apply_message(Cursor(message), tables)
    expect(entry > max([anchor.floor, *by_entry]), f"entry {entry} is missing")
    return tables

"""Every file of one drive, as docs/internals/formats.md gives them."""

import re
from dataclasses import dataclass
from pathlib import Path

import digests
import journal
import shards
from placement import Map
from wire import Cursor, expect, register, within

NAMES = (
    r"tomos\.(label|map|authority|manifest|anchor)|ballast\.zeros"
    r"|[\da-f]{8}\.(segment|index)|[\da-f]{16}\.(journal|catalog)"
)


@dataclass(frozen=True)
class Manifest:
    # The number of entries in each run, the oldest first.
    runs: dict[int, int]
    # The bytes, live bytes and live shards of each segment.
    segments: dict[int, tuple[int, int, int]]
    replay_from: tuple[int, int]
    # By range, k, m and the shards' number.
    digests: dict[tuple[int, int, int, int | None], int] | None = None

    @staticmethod
    def read(cursor: Cursor) -> "Manifest":
        runs = cursor.list_of(lambda run: (run.varint(), run.varint()))
        segments = cursor.list_of(lambda it: (it.varint(), (it.varint(), it.varint(), it.varint())))
        replay_from = cursor.varint(), cursor.varint()

        def read_digest(it: Cursor) -> tuple[tuple[int, int, int, int | None], int]:
            key = it.varint(), it.fixed(1), it.fixed(1), it.optional(lambda number: number.fixed(1))
            zigzag = it.varint()
            return key, zigzag >> 1 ^ -(zigzag & 1)

        sums = cursor.optional(lambda it: dict(it.list_of(read_digest)))
        _to_erase = cursor.list_of(Cursor.varint)
        return Manifest(dict(runs), dict(segments), replay_from, sums)


@dataclass(frozen=True)
class Drive:
    store: int
    server: int
    id: int
    map: Map
    share: journal.Share
    # The shards that are not deleted, by their chunk's name.
    records: dict[bytes, shards.Record]


def read_shards(directory: Path, nonce: int, manifest: Manifest) -> dict[bytes, shards.Record]:
    stored: dict[tuple[int, int], shards.Record] = {}
    for path in sorted(directory.glob("*.segment")):
        with within(path):
            stored |= {(int(path.stem, 16), offset): record for offset, record in shards.read_segment(path, nonce)}
    entries: dict[bytes, shards.Entry] = {}
    for number, count in manifest.runs.items():
        with within(path := directory / f"{number:08x}.index"):
            entries |= {entry.name.chunk: entry for entry in shards.read_run(path, count)}

    live = {(entry.segment, entry.offset): entry for entry in entries.values() if entry.state != shards.DELETED}
    for place, entry in live.items():
        found = stored.get(place)
        agrees = found and (found.name, found.header_length) == (entry.name, entry.header_length)
        expect(agrees and entry.state == shards.WHOLE, f"{directory}: no whole record for {entry}")
    sums = digests.of_shards(entry.name for entry in live.values())
    expect(manifest.digests in (None, sums), f"{directory}: the digests are not those of the index")
    for segment, usage in manifest.segments.items():
        lengths = {at: it.length for at, it in stored.items() if at[0] == segment and at < manifest.replay_from}
        needed = [length for place, length in lengths.items() if place in live]
        counted = sum(lengths.values()), sum(needed), len(needed)
        compacted = not lengths and usage[1:] == (0, 0)
        expect(usage == counted or compacted, f"{directory}: segment {segment} holds {counted}, not {usage}")
    return {it.name.chunk: it for place, it in stored.items() if place in live or place >= manifest.replay_from}


def read_drive(directory: Path) -> Drive:
    for path in directory.iterdir():
        expect(re.fullmatch(NAMES, path.name), f"{path}: an unknown file")
        if path.suffix == ".catalog":
            with within(path):
                journal.read_export(Cursor(path.read_bytes()))
    store, server, drive = register(directory / "tomos.label", lambda label: (label.id(), label.varint(), label.id()))
    own_map = register(directory / "tomos.map", Map.read)
    expect((own_map.store, own_map.drives.get(server)) == (store, drive), f"{directory}: not in its own map")
    if (path := directory / "tomos.authority").exists():
        register(path, lambda authority: (authority.varint(), authority.varint(), authority.varint()))
    path = directory / "tomos.manifest"
    manifest = register(path, Manifest.read) if path.exists() else Manifest({}, {}, (0, 0))
    expect((ballast := directory / "ballast.zeros").read_bytes() == bytes(32 << 10), f"{ballast}: not 32 KiB of zeros")
    records = read_shards(directory, store ^ server, manifest)
    return Drive(store, server, drive, own_map, journal.read_share(directory), records)

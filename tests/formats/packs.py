"""Packs, and the blobs that have no chunks of their own, as docs/internals/formats.md gives them."""

from collections import Counter

import catalog
from wire import expect, whole, within


def is_pack(name: bytes) -> bool:
    """The top bit of a pack's serial number is set. The number follows the lease's eight bytes."""
    return name[8] >= 0x80


def read_directory(pack: bytes) -> dict[bytes, tuple[int, int]]:
    """The offset and length of each member, by its name."""
    expect(pack[-1] == 1, "an unknown version of a pack")
    directory = pack[-5 - int.from_bytes(pack[-5:-1], "little") : -5]
    members = whole(directory, lambda it: it.list_of(lambda m: (catalog.read_blob_name(m), (m.varint(), m.varint()))))
    return dict(members)


def read_small_blobs(records: dict[bytes, object], chunked: dict[bytes, bytes]) -> dict[bytes, bytes]:
    """The bytes of each blob that is in a pack or in the journal, given those of the blobs that have chunks."""
    blobs = {key[1:]: it for key, it in records.items() if isinstance(it, catalog.Blob)}
    packs = {name: read_directory(data) for name, data in chunked.items() if is_pack(name)}
    members = Counter(blob.packed_at[0] for blob in blobs.values() if blob.packed_at)
    expect(members == {pack: blobs[pack].references for pack in packs}, "a pack's references are not its members")
    waiting = {b"i" + it.bucket + name for name, it in blobs.items() if it.home in (catalog.QUEUED, catalog.JOURNAL)}
    expect(waiting == {key for key in records if key[:1] == b"i"}, "the queue is not of the blobs that wait")
    found = {}
    for name, blob in blobs.items():
        with within(f"blob {name.hex()}"):
            if blob.packed_at:
                pack, offset = blob.packed_at
                expect(packs[pack].get(name) == (offset, blob.length), "not in its pack's directory")
                found[name] = chunked[pack][offset : offset + blob.length]
            elif blob.home == catalog.JOURNAL:
                data = records[b"i" + blob.bucket + name]
                assert isinstance(data, bytes)
                found[name] = data
    return {name: data for name, data in found.items() if blobs[name].references}

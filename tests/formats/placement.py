"""The map, as docs/internals/formats.md gives it."""

from dataclasses import dataclass

from wire import Cursor


def read_member(cursor: Cursor) -> tuple[int, int]:
    """The ids of a server and of its drive."""
    server, drive = cursor.varint(), cursor.id()
    _endpoint, _directory, _zone = cursor.optional(Cursor.string), cursor.optional(Cursor.string), cursor.string()
    _capacity, _role, _mount_point = cursor.varint(), cursor.variant(3), cursor.flag()
    return server, drive


def read_group(cursor: Cursor) -> list[int]:
    row, _former = cursor.list_of(Cursor.varint), cursor.list_of(Cursor.varint)
    return row


@dataclass(frozen=True)
class Map:
    store: int
    epoch: int
    next_server: int
    drives: dict[int, int]
    rows: list[list[int]]

    @staticmethod
    def read(cursor: Cursor) -> "Map":
        store, epoch, next_server = cursor.id(), cursor.varint(), cursor.varint()
        return Map(store, epoch, next_server, dict(cursor.list_of(read_member)), cursor.list_of(read_group))

    def row_of(self, chunk_hash: int) -> list[int]:
        span = 1 << (len(self.rows) - 1).bit_length()
        return self.rows[chunk_hash % (span if chunk_hash % span < len(self.rows) else span // 2)]

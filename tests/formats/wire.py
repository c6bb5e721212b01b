"""Checksums, postcard and registers, as docs/internals/formats.md gives them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
U64 = (1 << 64) - 1


class Mismatch(Exception):
    """The bytes are not what the docs say."""


def expect(holds: object, complaint: str) -> None:
    if not holds:
        raise Mismatch(complaint)


@contextmanager
def within(place: object) -> Iterator[None]:
    """Says where a mismatch was met."""
    try:
        yield
    except Mismatch as mismatch:
        raise Mismatch(f"{place}: {mismatch}") from None


def le(value: int, width: int) -> bytes:
    return value.to_bytes(width, "little")


def reflected_crc(polynomial: int, width: int) -> Callable[[bytes], bytes]:
    ones = (1 << 8 * width) - 1
    table = list(range(256))
    for _ in range(8):
        table = [value >> 1 ^ polynomial * (value & 1) for value in table]

    def crc(data: bytes) -> bytes:
        value = ones
        for byte in data:
            value = table[value & 255 ^ byte] ^ value >> 8
        return le(value ^ ones, width)

    return crc


crc32c = reflected_crc(0x82F63B78, 4)
crc64 = reflected_crc(0x9A6C9329AC4BC9B5, 8)


class Cursor:
    """Reads values one after another."""

    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    def take(self, count: int) -> bytes:
        self.at += count
        expect(self.at <= len(self.data), "a value is cut short")
        return self.data[self.at - count : self.at]

    def fixed(self, width: int) -> int:
        return int.from_bytes(self.take(width), "little")

    def id(self) -> int:
        return self.fixed(8)

    def varint(self) -> int:
        byte = self.fixed(1)
        return byte if byte < 128 else byte - 128 | self.varint() << 7

    def variant(self, count: int) -> int:
        number = self.varint()
        expect(number < count, f"variant {number} of {count}")
        return number

    def flag(self) -> bool:
        return self.variant(2) == 1

    def string(self) -> bytes:
        return self.take(self.varint())

    def optional(self, read: Callable[["Cursor"], T]) -> T | None:
        return read(self) if self.flag() else None

    def list_of(self, read: Callable[["Cursor"], T]) -> list[T]:
        return [read(self) for _ in range(self.varint())]

    def rest(self) -> bytes:
        return self.data[self.at :]


def whole(data: bytes, read: Callable[[Cursor], T]) -> T:
    """The one value that `data` holds."""
    cursor = Cursor(data)
    value = read(cursor)
    expect(not cursor.rest(), "bytes follow a value")
    return value


def register(path: Path, read: Callable[[Cursor], T]) -> T:
    with within(path):
        data = path.read_bytes()
        copy = data[: len(data) // 2]
        expect(data == copy * 2 and len(copy) % 4096 == 0, "not two equal copies")
        starts = (b"TOMOS\1", b"TOMOS\2") if path.name == "tomos.label" else (b"TOMOS\1",)
        expect(copy[:6] in starts and crc32c(copy[:-4]) == copy[-4:], "wrong start or checksum")
        cursor = Cursor(copy[6:-4])
        value = read(cursor)
        expect(not any(cursor.rest()), "bytes follow the value")
        return value

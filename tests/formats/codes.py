"""The three codecs, as docs/internals/codecs.md gives them. Speed comes from treating a row as one integer."""

from functools import cache, reduce
from operator import xor

from wire import expect, le

CODECS = MOJETTE, DISPERSED, RS = "mojette", "mojette-dispersed", "rs"
PIXEL = 32


def row_length(codec: str, k: int, stripe_length: int) -> int:
    unit = 1 if codec == RS else PIXEL
    return -(-stripe_length // (k * unit)) * unit


def direction(codec: str, k: int, shard: int) -> int:
    """The `p` of a projection, and 0 for any other shard."""
    order = {MOJETTE: max(shard - k, 0), DISPERSED: shard, RS: 0}[codec]
    return (order + 1) // 2 if order % 2 else -order // 2


def block_length(codec: str, k: int, shard: int, stripe_length: int) -> int:
    return stripe_length and row_length(codec, k, stripe_length) + (k - 1) * abs(direction(codec, k, shard)) * PIXEL


def shift(p: int, k: int, row: int) -> int:
    """In pixels."""
    return row * p if p >= 0 else (k - 1 - row) * -p


@cache
def products(factor: int) -> bytes:
    """Each element of GF(256) times `factor`."""
    table = [0]
    for _ in range(8):
        table += [product ^ factor for product in table]
        factor = factor << 1 ^ 0x11D * (factor >> 7)
    return bytes(table)


def coefficient(row: int, parity: int) -> int:
    return products((128 + parity) ^ row).index(128 + parity) if parity else 1


def encode(codec: str, k: int, shard: int, stripe: bytes) -> bytes:
    """One shard's block of a stripe."""
    length = row_length(codec, k, len(stripe))
    rows = [stripe[row * length : (row + 1) * length].ljust(length, b"\0") for row in range(k)]
    if codec != DISPERSED and shard < k:
        return rows[shard]
    if codec == RS:
        terms = [data.translate(products(coefficient(row, shard - k))) for row, data in enumerate(rows)]
    else:
        terms = [bytes(shift(direction(codec, k, shard), k, row) * PIXEL) + data for row, data in enumerate(rows)]
    return le(reduce(xor, (int.from_bytes(term, "little") for term in terms)), max(map(len, terms)))


def peel(k: int, length: int, projections: dict[int, bytes]) -> bytes:
    """The rows under some projections, by `p`: any bin with one unknown pixel left is that pixel."""
    bins = {
        (p, at // PIXEL): int.from_bytes(block[at : at + PIXEL], "little")
        for p, block in projections.items()
        for at in range(0, len(block), PIXEL)
    }
    unknown: dict[tuple[int, int], set[tuple[int, int]]] = {place: set() for place in bins}
    pixels = {(row, column): 0 for row in range(k) for column in range(length // PIXEL)}
    for row, column in pixels:
        for p in projections:
            unknown[p, column + shift(p, k, row)].add((row, column))
    ready = list(bins)
    while ready:
        if len(unknown[place := ready.pop()]) == 1:
            row, column = pixel = unknown[place].pop()
            pixels[pixel] = bins[place]
            for p in projections:
                ready.append(other := (p, column + shift(p, k, row)))
                bins[other] ^= pixels[pixel]
                unknown[other].discard(pixel)
    return b"".join(le(pixel, PIXEL) for pixel in pixels.values())


def join(codec: str, k: int, length: int, blocks: dict[int, bytes]) -> bytes:
    """The stripe in the first `k` blocks, once encoding it again has given every block."""
    expect(blocks.keys() >= set(range(k)), "one of the first k shards is missing")
    if codec == DISPERSED:
        rows = peel(k, row_length(codec, k, length), {direction(codec, k, shard): blocks[shard] for shard in range(k)})
    else:
        rows = b"".join(blocks[shard] for shard in range(k))
    stripe = rows[:length]
    for shard, block in blocks.items():
        expect(block == encode(codec, k, shard, stripe), f"{codec} shard {shard} is not the encoding of its stripe")
    return stripe

"""Arithmetic in ISA-L's GF(2^8), where adding is exclusive or."""

from functools import cache, lru_cache, reduce

_POLYNOMIAL = 0x11D


@cache
def times(factor: int) -> bytes:
    """The product of `factor` with every element, as a table for `bytes.translate`."""
    table = [0]
    for _ in range(8):
        table += [product ^ factor for product in table]
        factor = factor << 1 ^ (_POLYNOMIAL if factor & 0x80 else 0)
    return bytes(table)


def inverse(element: int) -> int:
    return times(element).index(1)


@lru_cache(maxsize=4096)
def weight(x: int, points: tuple[int, ...]) -> int:
    """The product of x + p over the points p other than x."""
    return reduce(lambda product, p: times(x ^ p)[product], set(points) - {x}, 1)

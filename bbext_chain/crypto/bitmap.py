"""A set of parties as n bits: party i is bit i % 8 of byte i // 8, least significant first."""

from collections.abc import Iterable


def pack(n: int, parties: Iterable[int]) -> bytes:
    return sum(1 << party for party in set(parties)).to_bytes(-(-n // 8), "little")


def unpack(n: int, bitmap: bytes) -> frozenset[int] | None:
    """The parties in an untrusted bitmap, or None if it is not one of n bits."""
    mask = int.from_bytes(bitmap, "little")
    if len(bitmap) != -(-n // 8) or mask >> n:
        return None
    return frozenset(party for party in range(n) if mask >> party & 1)

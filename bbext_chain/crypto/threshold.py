"""Threshold BLS signatures on BN254, with signatures in G1 and keys in G2.

Party i holds f(i + 1) for the dealer's polynomial f of degree t. Any t + 1 signature shares
combine into the one signature under f(0), which t parties can neither predict nor bias.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from bbext_chain.crypto.group import ORDER, InvalidPoint, Point, default_group


class ThresholdKey(NamedTuple):
    """The public keys of the whole committee and of each party's share."""

    joint: bytes
    shares: tuple[bytes, ...]


def share_secret(n: int, polynomial: Sequence[int]) -> tuple[ThresholdKey, list[int]]:
    """The public key and the n secret shares of a random polynomial, constant term first."""
    group = default_group()
    secrets = [evaluate(polynomial, x) for x in range(n + 1)]
    joint, *shares = (group.encode_g2(group.mul(group.g2, secret)) for secret in secrets)
    return ThresholdKey(joint, tuple(shares)), secrets[1:]


def evaluate(polynomial: Sequence[int], x: int) -> int:
    return sum(c * pow(x, i, ORDER) for i, c in enumerate(polynomial)) % ORDER


def sign(secret: int, message: bytes) -> bytes:
    group = default_group()
    return group.encode_g1(group.mul(group.hash_to_g1(message), secret))


def verify(public: bytes, message: bytes, signature: bytes) -> bool:
    """Check a share against its party's key, or a combined signature against the joint key."""
    group = default_group()
    try:
        # A faulty dealer can make a faulty party's key the identity, which does not decode.
        point, key = group.decode_g1(signature), _public_point(public)
    except InvalidPoint:
        return False
    return group.pairings_cancel([(group.neg(point), group.g2), (group.hash_to_g1(message), key)])


def combine(shares: Mapping[int, bytes]) -> bytes:
    """Interpolate t + 1 shares, by party. Bad shares give bytes that do not verify."""
    group = default_group()
    weights = []
    for i in shares:
        numerator = denominator = 1
        for j in shares.keys() - {i}:
            numerator *= j + 1
            denominator *= j - i
        weights.append(numerator * pow(denominator, -1, ORDER))
    try:
        return group.encode_g1(group.combine(list(map(group.decode_g1, shares.values())), weights))
    except InvalidPoint:
        return b""


@lru_cache(maxsize=1024)
def _public_point(public: bytes) -> Point:
    return default_group().decode_g2(public)

"""Threshold BLS signatures, with signatures in G1 and keys in G2.

Party i holds f(i + 1) for the dealer's polynomial f of degree t. Any t + 1 signature shares
combine into the one signature under f(0), which t parties can neither predict nor bias.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.group import InvalidPoint, Point


class ThresholdKey(NamedTuple):
    """The public keys of the whole committee and of each party's share."""

    joint: bytes
    shares: tuple[bytes, ...]


def share_secret(n: int, polynomial: Sequence[int], curve: Curve) -> tuple[ThresholdKey, list[int]]:
    """The public key and the n secret shares of a random polynomial, constant term first."""
    group = curve.group
    secrets = [evaluate(polynomial, x, curve) for x in range(n + 1)]
    joint, *shares = (group.encode_g2(group.mul(group.g2, secret)) for secret in secrets)
    return ThresholdKey(joint, tuple(shares)), secrets[1:]


def evaluate(polynomial: Sequence[int], x: int, curve: Curve = Curve.BN254) -> int:
    return sum(c * pow(x, i, curve.order) for i, c in enumerate(polynomial)) % curve.order


def sign(secret: int, message: bytes, curve: Curve = Curve.BN254) -> bytes:
    group = curve.group
    return group.encode_g1(group.mul(group.hash_to_g1(message), secret))


def verify(public: bytes, message: bytes, signature: bytes, curve: Curve = Curve.BN254) -> bool:
    """Check a share against its party's key, or a combined signature against the joint key."""
    group = curve.group
    try:
        # A faulty dealer can make a faulty party's key the identity, which does not decode.
        point, key = group.decode_g1(signature), _public_point(public, curve)
    except InvalidPoint:
        return False
    return group.pairings_cancel([(group.neg(point), group.g2), (group.hash_to_g1(message), key)])


def combine(shares: Mapping[int, bytes], curve: Curve = Curve.BN254) -> bytes:
    """Interpolate t + 1 shares, by party. Bad shares give bytes that do not verify."""
    group = curve.group
    weights = []
    for i in shares:
        numerator = denominator = 1
        for j in shares.keys() - {i}:
            numerator *= j + 1
            denominator *= j - i
        weights.append(numerator * pow(denominator, -1, curve.order))
    try:
        return group.encode_g1(group.combine(list(map(group.decode_g1, shares.values())), weights))
    except InvalidPoint:
        return b""


@lru_cache(maxsize=1024)
def _public_point(public: bytes, curve: Curve) -> Point:
    return curve.group.decode_g2(public)

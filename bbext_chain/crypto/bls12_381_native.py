"""BLS12-381 on arkworks."""

from collections.abc import Sequence

from py_arkworks_bls12381 import GT, G1Point, G2Point, Scalar

from bbext_chain.crypto.bls12_381 import HASH_DOMAIN, ORDER, Bls12381
from bbext_chain.crypto.group import Point


class NativeBls12381(Bls12381):
    g1 = G1Point()
    g2 = G2Point()

    def add(self, a: Point, b: Point) -> Point:
        return a + b

    def neg(self, point: Point) -> Point:
        return -point

    def mul(self, point: Point, scalar: int) -> Point:
        return point * Scalar(scalar % ORDER)

    def combine(self, points: Sequence[Point], scalars: Sequence[int]) -> Point:
        # What it leaves unchecked is that the two lists have one length.
        return G1Point.multiexp_unchecked(list(points), [Scalar(s % ORDER) for s in scalars])

    def pairings_cancel(self, pairs: Sequence[tuple[Point, Point]]) -> bool:
        return GT.pairing_check([a for a, _ in pairs], [b for _, b in pairs])

    def hash_to_g1(self, message: bytes) -> Point:
        return G1Point.hash_to_curve(message, HASH_DOMAIN)

    def _compress(self, point: Point) -> bytes:
        return bytes(point.to_compressed_bytes())

    def _decompress_g1(self, data: bytes) -> Point:
        return G1Point.from_compressed_bytes(data)

    def _decompress_g2(self, data: bytes) -> Point:
        return G2Point.from_compressed_bytes(data)

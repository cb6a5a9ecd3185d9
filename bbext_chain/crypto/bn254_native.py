"""BN254 on arkworks, through zksnake."""

from collections.abc import Sequence

from zksnake.ecc import EllipticCurve

from bbext_chain.crypto.bn254 import FIELD, ORDER, Bn254
from bbext_chain.crypto.group import Point


class NativeBn254(Bn254):
    def __init__(self) -> None:
        self._curve = EllipticCurve("BN254").curve
        self.g1 = self._curve.g1()
        self.g2 = self._curve.g2()
        self._one = self._curve.pairing(self.g1 * 0, self.g2)

    def add(self, a: Point, b: Point) -> Point:
        return a + b

    def neg(self, point: Point) -> Point:
        return -point

    def mul(self, point: Point, scalar: int) -> Point:
        return point * (scalar % ORDER)

    def combine(self, points: Sequence[Point], scalars: Sequence[int]) -> Point:
        return self._curve.multiscalar_mul_g1(list(points), [s % ORDER for s in scalars])

    def pairings_cancel(self, pairs: Sequence[tuple[Point, Point]]) -> bool:
        product = self._curve.multi_pairing([a for a, _ in pairs], [b for _, b in pairs])
        return bool(product == self._one)

    def _coordinates(self, point: Point) -> Sequence[int] | None:
        if point.is_zero():
            return None
        x, y = point.x, point.y
        return (x, y) if isinstance(x, int) else (*x, *y)

    def _make_g1(self, x: int, is_high: bool) -> Point | None:
        try:
            point = self._curve.PointG1.from_bytes(x.to_bytes(32, "little"))
        except ValueError:
            return None
        return point if (2 * point.y > FIELD) == is_high else -point

    def _make_g2(self, x0: int, x1: int, y0: int, y1: int) -> Point | None:
        # The constructor panics on a bad point; decompression checks the same and raises.
        try:
            point = self._curve.PointG2.from_bytes(
                x0.to_bytes(32, "little") + x1.to_bytes(32, "little")
            )
        except ValueError:
            return None
        if point.y == [y0, y1]:
            return point
        return -point if point.y == [-y0 % FIELD, -y1 % FIELD] else None

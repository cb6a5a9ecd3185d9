"""BN254 on py_ecc: the reference for the native backend, and its fallback."""

from collections.abc import Sequence
from functools import reduce

from py_ecc import optimized_bn128 as bn

from bbext_chain.crypto.group import ORDER, PairingGroup, Point


class ReferenceGroup(PairingGroup):
    g1 = bn.G1
    g2 = bn.G2

    def add(self, a: Point, b: Point) -> Point:
        return bn.add(a, b)

    def neg(self, point: Point) -> Point:
        return bn.neg(point)

    def mul(self, point: Point, scalar: int) -> Point:
        return bn.multiply(point, scalar % ORDER)

    def combine(self, points: Sequence[Point], scalars: Sequence[int]) -> Point:
        return reduce(self.add, map(self.mul, points, scalars), bn.Z1)

    def pairings_cancel(self, pairs: Sequence[tuple[Point, Point]]) -> bool:
        product = bn.FQ12.one()
        for a, b in pairs:
            product *= bn.pairing(b, a, final_exponentiate=False)
        return bool(bn.final_exponentiate(product) == bn.FQ12.one())

    def _coordinates(self, point: Point) -> Sequence[int] | None:
        if bn.is_inf(point):
            return None
        x, y = bn.normalize(point)
        return (x.n, y.n) if isinstance(x, bn.FQ) else [int(c) for c in (*x.coeffs, *y.coeffs)]

    def _make_g1(self, x: int, y: int) -> Point:
        return (bn.FQ(x), bn.FQ(y), bn.FQ.one())

    def _make_g2(self, x0: int, x1: int, y0: int, y1: int) -> Point | None:
        point = (bn.FQ2((x0, x1)), bn.FQ2((y0, y1)), bn.FQ2.one())
        valid = bn.is_on_curve(point, bn.b2) and bn.is_inf(bn.multiply(point, ORDER))
        return point if valid else None

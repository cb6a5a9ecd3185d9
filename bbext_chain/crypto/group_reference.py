"""The arithmetic of either curve on py_ecc."""

from collections.abc import Sequence
from functools import reduce
from types import ModuleType

from bbext_chain.crypto.group import PairingGroup, Point


class ReferenceArithmetic(PairingGroup):
    def __init__(self, curve: ModuleType) -> None:
        """`curve` is one of py_ecc's optimized modules."""
        self._curve = curve
        self.g1, self.g2 = curve.G1, curve.G2

    def add(self, a: Point, b: Point) -> Point:
        return self._curve.add(a, b)

    def neg(self, point: Point) -> Point:
        return self._curve.neg(point)

    def mul(self, point: Point, scalar: int) -> Point:
        return self._curve.multiply(point, scalar % self._curve.curve_order)

    def combine(self, points: Sequence[Point], scalars: Sequence[int]) -> Point:
        return reduce(self.add, map(self.mul, points, scalars), self._curve.Z1)

    def pairings_cancel(self, pairs: Sequence[tuple[Point, Point]]) -> bool:
        product = one = self._curve.FQ12.one()
        for a, b in pairs:
            product = product * self._curve.pairing(b, a, final_exponentiate=False)
        return bool(self._curve.final_exponentiate(product) == one)

    def _is_in_subgroup(self, point: Point) -> bool:
        return bool(self._curve.is_inf(self._curve.multiply(point, self._curve.curve_order)))

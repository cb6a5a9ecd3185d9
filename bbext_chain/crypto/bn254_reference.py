"""BN254 on py_ecc: the reference for the native backend, and its fallback."""

from collections.abc import Sequence

from py_ecc import optimized_bn128 as bn

from bbext_chain.crypto.bn254 import FIELD, Bn254
from bbext_chain.crypto.group import Point
from bbext_chain.crypto.group_reference import ReferenceArithmetic


class ReferenceBn254(ReferenceArithmetic, Bn254):
    def __init__(self) -> None:
        super().__init__(bn)

    def _coordinates(self, point: Point) -> Sequence[int] | None:
        if bn.is_inf(point):
            return None
        x, y = bn.normalize(point)
        return (x.n, y.n) if isinstance(x, bn.FQ) else [int(c) for c in (*x.coeffs, *y.coeffs)]

    def _make_g1(self, x: int, is_high: bool) -> Point | None:
        square = (x * x * x + 3) % FIELD
        y = pow(square, (FIELD + 1) // 4, FIELD)
        if y * y % FIELD != square:
            return None
        return (bn.FQ(x), bn.FQ(y if (2 * y > FIELD) == is_high else FIELD - y), bn.FQ.one())

    def _make_g2(self, x0: int, x1: int, y0: int, y1: int) -> Point | None:
        point = (bn.FQ2((x0, x1)), bn.FQ2((y0, y1)), bn.FQ2.one())
        return point if bn.is_on_curve(point, bn.b2) and self._is_in_subgroup(point) else None

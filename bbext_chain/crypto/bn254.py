"""The curve BN254: its constants, the encoding of its points, and hashing to it.

A G1 point is 32 bytes: x in little-endian order, with bit 255 set if y > p - y. A G2 point is 128
bytes: x.c0, x.c1, y.c0 and y.c1, each in little-endian order.
"""

import hashlib
from abc import abstractmethod
from collections.abc import Sequence

from bbext_chain.crypto.group import InvalidPoint, PairingGroup, Point

FIELD = 21888242871839275222246405745257275088696311157297823662689037894645226208583
ORDER = 21888242871839275222246405745257275088548364400416034343698204186575808495617
G1_BYTES = 32
G2_BYTES = 128

_SIGN = 1 << 255


class Bn254(PairingGroup):
    @abstractmethod
    def _coordinates(self, point: Point) -> Sequence[int] | None:
        """Affine coordinates, in the order of the encoding; None for the identity."""

    @abstractmethod
    def _make_g1(self, x: int, is_high: bool) -> Point | None:
        """The point at x with y > p - y if `is_high`, or else the other. None if there are none."""

    @abstractmethod
    def _make_g2(self, x0: int, x1: int, y0: int, y1: int) -> Point | None:
        """The point with these coordinates, or None if it is off the curve or the subgroup."""

    def encode_g1(self, point: Point) -> bytes:
        x, y = self._coordinates(point) or (0, 0)
        return (x | (_SIGN if y > FIELD - y else 0)).to_bytes(G1_BYTES, "little")

    def decode_g1(self, data: bytes) -> Point:
        number = int.from_bytes(data, "little")
        x = number & ~_SIGN
        # G1 is the whole curve, so there is no subgroup to check.
        point = self._make_g1(x, number >= _SIGN) if len(data) == G1_BYTES and x < FIELD else None
        if point is None:
            raise InvalidPoint("not a G1 point")
        return point

    def encode_g2(self, point: Point) -> bytes:
        return b"".join(c.to_bytes(32, "little") for c in self._coordinates(point) or (0,) * 4)

    def decode_g2(self, data: bytes) -> Point:
        numbers = [int.from_bytes(data[i : i + 32], "little") for i in range(0, G2_BYTES, 32)]
        point = self._make_g2(*numbers) if len(data) == G2_BYTES and max(numbers) < FIELD else None
        if point is None:
            raise InvalidPoint("not a G2 point")
        return point

    def hash_to_g1(self, message: bytes) -> Point:
        """Try and increment. Its time depends on the message, which must be public."""
        counter = 0
        while True:
            digest = hashlib.sha512(b"bbext/g1/1" + counter.to_bytes(4) + message).digest()
            number = int.from_bytes(digest[1:]) % FIELD | (_SIGN if digest[0] & 1 else 0)
            try:
                return self.decode_g1(number.to_bytes(G1_BYTES, "little"))
            except InvalidPoint:
                counter += 1

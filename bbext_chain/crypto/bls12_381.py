"""The curve BLS12-381: its constants, and the checks on its encoded points.

Points have Zcash's compressed form, which most libraries read. Messages are hashed to G1 as in
RFC 9380. Unlike BN254's, this G1 is only a part of its curve, so it needs a subgroup check too.
"""

from abc import abstractmethod
from collections.abc import Callable

from bbext_chain.crypto.group import InvalidPoint, PairingGroup, Point

ORDER = 0x73EDA753299D7D483339D80809A1D80553BDA402FFFE5BFEFFFFFFFF00000001
G1_BYTES = 48
G2_BYTES = 96
HASH_DOMAIN = b"BBEXT-V01-CS01-with-BLS12381G1_XMD:SHA-256_SSWU_RO_"

_IDENTITY_FLAG = 0x40


class Bls12381(PairingGroup):
    @abstractmethod
    def _compress(self, point: Point) -> bytes: ...

    @abstractmethod
    def _decompress_g1(self, data: bytes) -> Point:
        """Raises ValueError for a point that is off the curve or the subgroup."""

    @abstractmethod
    def _decompress_g2(self, data: bytes) -> Point:
        """Raises ValueError for a point that is off the curve or the subgroup."""

    def encode_g1(self, point: Point) -> bytes:
        return self._encode(point)

    def decode_g1(self, data: bytes) -> Point:
        return self._decode(data, G1_BYTES, self._decompress_g1, "G1")

    def encode_g2(self, point: Point) -> bytes:
        return self._encode(point)

    def decode_g2(self, data: bytes) -> Point:
        return self._decode(data, G2_BYTES, self._decompress_g2, "G2")

    def _encode(self, point: Point) -> bytes:
        data = self._compress(point)
        return bytes(len(data)) if data[0] & _IDENTITY_FLAG else data

    def _decode(
        self, data: bytes, size: int, decompress: Callable[[bytes], Point], name: str
    ) -> Point:
        # arkworks takes any bytes behind this flag for the identity.
        if len(data) != size or data[0] & _IDENTITY_FLAG:
            raise InvalidPoint(f"not a {name} point")
        try:
            return decompress(bytes(data))
        except ValueError:
            raise InvalidPoint(f"not a {name} point") from None

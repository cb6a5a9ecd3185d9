"""BLS12-381 on py_ecc: the reference for the native backend, and its fallback."""

from hashlib import sha256

from py_ecc import optimized_bls12_381 as bls
from py_ecc.bls.g2_primitives import G1_to_pubkey, G2_to_signature, pubkey_to_G1, signature_to_G2
from py_ecc.bls.hash_to_curve import hash_to_G1

from bbext_chain.crypto.bls12_381 import HASH_DOMAIN, Bls12381
from bbext_chain.crypto.group import Point
from bbext_chain.crypto.group_reference import ReferenceArithmetic


class ReferenceBls12381(ReferenceArithmetic, Bls12381):
    """py_ecc calls a compressed point of G1 a public key, and one of G2 a signature."""

    def __init__(self) -> None:
        super().__init__(bls)

    def hash_to_g1(self, message: bytes) -> Point:
        return hash_to_G1(message, HASH_DOMAIN, sha256)  # type: ignore[arg-type]

    def _compress(self, point: Point) -> bytes:
        return G1_to_pubkey(point) if isinstance(point[0], bls.FQ) else G2_to_signature(point)

    def _decompress_g1(self, data: bytes) -> Point:
        return self._checked(pubkey_to_G1(data))  # type: ignore[arg-type]

    def _decompress_g2(self, data: bytes) -> Point:
        return self._checked(signature_to_G2(data))  # type: ignore[arg-type]

    def _checked(self, point: Point) -> Point:
        if not self._is_in_subgroup(point):
            raise ValueError("the point is outside the subgroup")
        return point

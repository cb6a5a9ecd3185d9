"""The pairing curves that a chain can choose, and the backend that computes on each."""

import warnings
from enum import StrEnum
from functools import cache

from bbext_chain.crypto import bls12_381, bn254
from bbext_chain.crypto.group import PairingGroup


class Curve(StrEnum):
    """BN254 gives about 100 bits of security, and BLS12-381 about 120."""

    BN254 = "bn254"
    BLS12_381 = "bls12-381"

    @classmethod
    def named(cls, name: str) -> "Curve":
        if name not in list(cls):
            raise ValueError(f"no curve named {name!r}; choose from {', '.join(cls)}")
        return cls(name)

    @property
    def order(self) -> int:
        return bn254.ORDER if self is Curve.BN254 else bls12_381.ORDER

    @property
    def g1_bytes(self) -> int:
        return bn254.G1_BYTES if self is Curve.BN254 else bls12_381.G1_BYTES

    @property
    def g2_bytes(self) -> int:
        return bn254.G2_BYTES if self is Curve.BN254 else bls12_381.G2_BYTES

    @property
    def library(self) -> str:
        """The package that holds the native backend."""
        return "zksnake" if self is Curve.BN254 else "py_arkworks_bls12381"

    @property
    def is_fast(self) -> bool:
        """Whether this installation has the native backend."""
        try:
            _native(self)
        except ImportError:
            return False
        return True

    @property
    def group(self) -> PairingGroup:
        """The native backend, or py_ecc with a warning where that cannot be loaded."""
        return _backend(self)


@cache
def _backend(curve: Curve) -> PairingGroup:
    try:
        return _native(curve)
    except ImportError as error:
        where = " on Python 3.11 to 3.13" if curve is Curve.BN254 else ""
        warnings.warn(
            f"{curve.library} cannot be loaded ({error}), so pairings run on py_ecc, hundreds of "
            f"times slower; install it{where}, or make new chains on another curve than {curve}",
            RuntimeWarning,
            stacklevel=3,
        )
        return _reference(curve)


def _native(curve: Curve) -> PairingGroup:
    if curve is Curve.BN254:
        from bbext_chain.crypto.bn254_native import NativeBn254

        return NativeBn254()
    from bbext_chain.crypto.bls12_381_native import NativeBls12381

    return NativeBls12381()


def _reference(curve: Curve) -> PairingGroup:
    if curve is Curve.BN254:
        from bbext_chain.crypto.bn254_reference import ReferenceBn254

        return ReferenceBn254()
    from bbext_chain.crypto.bls12_381_reference import ReferenceBls12381

    return ReferenceBls12381()

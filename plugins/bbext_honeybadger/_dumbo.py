"""Signatures in the form that Dumbo's validator checks, on the host's coincurve keys."""

import pickle
from collections.abc import Sequence
from hashlib import sha256
from importlib import import_module
from typing import Any, Protocol

Proof = tuple[object, bytes, tuple[tuple[int, bytes], ...]]
"""The sid, the commitment, and N - f pairs of a party and its signature."""


class PrivateKey(Protocol):
    def sign(self, message: bytes, /) -> bytes: ...


class PublicKey(Protocol):
    def verify(self, signature: bytes, message: bytes, /) -> bool: ...


def sign(key: PrivateKey, sid: object, commitment: bytes) -> bytes:
    return key.sign(_digest(sid, commitment))


def verify(
    keys: Sequence[PublicKey], sid: object, party: int, commitment: bytes, signature: bytes
) -> bool:
    try:
        return keys[party].verify(signature, _digest(sid, commitment))
    except ValueError:  # coincurve's answer to bytes that are not DER
        return False


def make_keys(n: int) -> tuple[Sequence[PublicKey], Sequence[PrivateKey]]:
    secrets = [import_module("coincurve").PrivateKey() for _ in range(n)]
    return [secret.public_key for secret in secrets], secrets


def proves(proof: Any, sid: object, keys: Sequence[PublicKey], quorum: int) -> bool:
    """Whether a host's own proof has the shape and the signatures that ours would have."""
    try:
        named, commitment, signatures = proof
        signers = {i for i, signature in signatures if verify(keys, sid, i, commitment, signature)}
        return named == sid and len(signers) == len(signatures) == quorum
    except (TypeError, ValueError, IndexError):
        return False


def _digest(sid: object, commitment: bytes) -> bytes:
    # Pickle writes an object that it has met before as a reference, so equal sids can give
    # different bytes. This must be the host's own object, never a copy or a conversion.
    return sha256(sha256(pickle.dumps((sid, commitment))).digest()).digest()

"""Signed transactions, and batches of them.

A transaction is `BBT1`, chain id (32), signer (32), nonce (16), kind (1), payload, signature (64).
Its id is the SHA-256 of all but the signature. The signature is over the id, so that a large
payload is hashed once. A batch is transactions, each behind its length in 4 big-endian bytes.
"""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from hashlib import sha256
from typing import Self

from bbext_chain.crypto import signing

NONCE_BYTES = 16

_MAGIC = b"BBT1"
_CHAIN, _SIGNER, _NONCE, _KIND, _PAYLOAD = 4, 36, 68, 84, 85
_SIGNATURE = -signing.SIGNATURE_BYTES
_DOMAIN = b"bbext/transaction/1"
_LENGTH_BYTES = 4


class Rejected(Exception):
    """A transaction or a query is refused. `code` is a short stable name, such as `bad-payload`."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.code, str(self))


class Kind(IntEnum):
    """Whom the payload is for. That of GRANT and REVOKE names a key, and UPGRADE's a version."""

    APPLICATION = 0
    GRANT = 1
    REVOKE = 2
    UPGRADE = 3
    VALIDATORS = 4


_LAST_KIND = max(Kind)


class Transaction:
    """A well-formed transaction. Its signature and its signer's rights are checked apart."""

    __slots__ = ("id", "kind", "raw", "signer")

    def __init__(self, raw: bytes) -> None:
        if len(raw) < _PAYLOAD - _SIGNATURE or raw[:_CHAIN] != _MAGIC or raw[_KIND] > _LAST_KIND:
            raise Rejected("malformed", "these bytes are not a version 1 transaction")
        self.raw = raw
        self.id = sha256(memoryview(raw)[:_SIGNATURE]).digest()
        self.signer = raw[_SIGNER:_NONCE]
        self.kind = raw[_KIND]

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.raw,)

    @classmethod
    def sign(
        cls,
        key: signing.SigningKey,
        chain_id: bytes,
        nonce: bytes,
        payload: bytes,
        kind: Kind = Kind.APPLICATION,
    ) -> Self:
        if len(chain_id) != _SIGNER - _CHAIN or len(nonce) != NONCE_BYTES:
            raise ValueError(f"a chain id is 32 bytes and a nonce {NONCE_BYTES}")
        body = b"".join((_MAGIC, chain_id, key.public, nonce, bytes((kind,)), payload))
        tx = cls.__new__(cls)
        tx.id, tx.signer, tx.kind = sha256(body).digest(), key.public, int(kind)
        tx.raw = body + key.sign(_DOMAIN + tx.id)
        return tx

    @property
    def chain_id(self) -> bytes:
        return self.raw[_CHAIN:_SIGNER]

    @property
    def payload(self) -> bytes:
        return self.raw[_PAYLOAD:_SIGNATURE]

    @property
    def payload_view(self) -> memoryview:
        """The payload, without copying it."""
        return memoryview(self.raw)[_PAYLOAD:_SIGNATURE]

    @property
    def signature(self) -> bytes:
        return self.raw[_SIGNATURE:]

    def is_signed(self) -> bool:
        return signing.verify(self.signer, _DOMAIN + self.id, self.raw[_SIGNATURE:])


def reloaded(raw: bytes, transaction_id: bytes) -> Transaction:
    """A transaction that this node has parsed before, without hashing it again."""
    tx = Transaction.__new__(Transaction)
    tx.raw, tx.id, tx.signer, tx.kind = raw, transaction_id, raw[_SIGNER:_NONCE], raw[_KIND]
    return tx


def batch_size(raw_size: int) -> int:
    """What a transaction of `raw_size` bytes adds to a batch."""
    return _LENGTH_BYTES + raw_size


def pack_batch(raws: Iterable[bytes]) -> bytes:
    return b"".join([part for raw in raws for part in (len(raw).to_bytes(_LENGTH_BYTES), raw)])


def unpack_batch(batch: bytes) -> Iterator[Transaction]:
    """The transactions in `batch`. Raises `Rejected` on reaching a malformed one."""
    end = 0
    while end < len(batch):
        start = end + _LENGTH_BYTES
        end = start + int.from_bytes(batch[end:start])
        if end > len(batch):
            raise Rejected("malformed", "the batch ends in the middle of a transaction")
        yield Transaction(batch[start:end])

"""The payloads of VALIDATORS transactions: one MessagePack array, `[tag, field, ...]`, in each."""

from typing import Annotated

import msgspec
from msgspec import Meta

from bbext_chain.coding.erasure import MAX_SHARDS
from bbext_chain.core.wire import UNDECODABLE
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.card import Card
from bbext_chain.ledger.rights import MAX_ADMINS
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction

Bytes32 = Annotated[bytes, Meta(min_length=32, max_length=32)]
_Index = Annotated[int, Meta(ge=0, lt=MAX_SHARDS)]


class _Motion(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    pass


class Propose(_Motion, tag=0):
    """A change to the validators as they are after `number` changes. Its id is the transaction's.

    `admins` replaces the whole list. With nothing at all, it renews the coin and the accumulator.
    """

    number: Annotated[int, Meta(ge=0)]
    add: Annotated[tuple[Card, ...], Meta(max_length=MAX_SHARDS)] = ()
    remove: Annotated[tuple[_Index, ...], Meta(max_length=MAX_SHARDS)] = ()
    admins: Annotated[tuple[Bytes32, ...], Meta(min_length=1, max_length=MAX_ADMINS)] | None = None


class Approve(_Motion, tag=1):
    proposal: Bytes32


class Deal(_Motion, tag=2):
    proposal: Bytes32
    dealing: bytes


class Multiply(_Motion, tag=3):
    """A contribution to the accumulator's powers, on top of the first `after`."""

    proposal: Bytes32
    after: _Index
    contribution: bytes


class Acknowledge(_Motion, tag=4):
    """The signer has a true share from each of these dealers."""

    proposal: Bytes32
    dealers: Annotated[frozenset[_Index], Meta(max_length=MAX_SHARDS)]


class Complain(_Motion, tag=5):
    """The signer proves that its share from `dealer` is false. Rules 3 bring this."""

    proposal: Bytes32
    dealer: _Index
    complaint: bytes


DkgMotion = Deal | Multiply | Acknowledge | Complain
Motion = Propose | Approve | DkgMotion

encode = msgspec.msgpack.Encoder(order="deterministic").encode
_decoder: msgspec.msgpack.Decoder[Motion] = msgspec.msgpack.Decoder(Motion)


def sign(key: SigningKey, chain_id: bytes, nonce: bytes, motion: Motion) -> Transaction:
    return Transaction.sign(key, chain_id, nonce, encode(motion), Kind.VALIDATORS)


def decode(payload: bytes) -> Motion:
    try:
        return _decoder.decode(payload)
    except UNDECODABLE:
        raise Rejected("bad-payload", "the payload is no step of a change of validators") from None

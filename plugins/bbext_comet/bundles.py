"""A bundle is what PrepareProposal has made of one node's pending transactions.

It is the payload of one of the node's own transactions, signed with its validator's key. So lanes,
body files and catch-up carry it like any other, and the application's transactions need neither an
envelope nor a signature of their own.

The payload is `BBC1`, the height of its author's last block (8), the gas that CheckTx has asked for
(8), and then each transaction behind its length (4).
"""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bbext_chain.ledger.transaction import Kind, Transaction, pack_batch

MAX_TXS = 4096

_MAGIC = b"BBC1"
_HEAD = struct.Struct(">4sQQ")
_LENGTH_BYTES = 4


class Bundle(NamedTuple):
    id: bytes
    author: bytes
    height: int
    gas: int
    txs: list[bytes]
    offset: int
    """Of the payload, in the node's transaction."""

    def starts(self) -> Iterator[int]:
        """Where each transaction lies in the node's."""
        end = self.offset + _HEAD.size
        for tx in self.txs:
            yield end + _LENGTH_BYTES
            end += _LENGTH_BYTES + len(tx)


def pack(height: int, gas: int, txs: Sequence[bytes]) -> bytes:
    return _HEAD.pack(_MAGIC, height, min(gas, 2**64 - 1)) + pack_batch(txs)


def unpack(carrier: Transaction) -> Bundle | None:
    """None if it is no bundle, which only a faulty validator or an admin can cause."""
    payload = carrier.payload_view
    if carrier.kind != Kind.APPLICATION or len(payload) < _HEAD.size:
        return None
    magic, height, gas = _HEAD.unpack_from(payload)
    txs: list[bytes] = []
    end = _HEAD.size
    while end < len(payload) and len(txs) < MAX_TXS:
        start = end + _LENGTH_BYTES
        end = start + int.from_bytes(payload[end:start])
        txs.append(bytes(payload[start:end]))
    if magic != _MAGIC or end != len(payload):
        return None
    offset = len(carrier.raw) - len(carrier.signature) - len(payload)
    return Bundle(carrier.id, carrier.signer, height, gas, txs, offset)

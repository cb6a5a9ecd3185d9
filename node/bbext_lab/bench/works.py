"""The loads that the benchmark offers, and their transactions."""

import os
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.kv import encode_writes
from bbext_chain.ledger.transaction import NONCE_BYTES, Transaction, pack_batch

# With its envelope and its key, a transaction of one such value is 250 bytes.
_SMALL_VALUE = 79


class Work(NamedTuple):
    """`requests` is the usual job.

    `in_flight` is for each writer, and 0 means one request in all. Shaped links hold more, so
    there it is `in_flight_on_links`.
    """

    title: str
    unit: str
    value_bytes: int
    writes_per_transaction: int
    transactions_per_request: int
    requests: int
    in_flight: int
    in_flight_on_links: int


WORKS = {
    "signed": Work("250-byte transactions, each signed", "tx/s", _SMALL_VALUE, 1, 250, 200, 4, 16),
    "records": Work("250-byte records, 200 to a signature", "records/s", 250, 200, 10, 300, 4, 48),
    "medium": Work("100 KB values", "values/s", 100_000, 1, 1, 2000, 24, 96),
    "large": Work("1 MiB values", "MiB/s", MIB, 1, 1, 400, 24, 24),
    "idle": Work("one small transaction on an idle chain", "ms", _SMALL_VALUE, 1, 1, 200, 0, 0),
}


def rows(value_bytes: int) -> Iterator[tuple[str, bytes]]:
    """Records with distinct 16-character keys, in order as a file's rows are, and random values."""
    run = os.urandom(3).hex()
    return ((f"{run}{number:010}", os.urandom(value_bytes)) for number in count())


def batches(work: Work, key: SigningKey, chain_id: bytes) -> Iterator[bytes]:
    source = rows(work.value_bytes)

    def transaction() -> bytes:
        payload = encode_writes(next(source) for _ in range(work.writes_per_transaction))
        return Transaction.sign(key, chain_id, os.urandom(NONCE_BYTES), payload).raw

    while True:
        yield pack_batch(transaction() for _ in range(work.transactions_per_request))

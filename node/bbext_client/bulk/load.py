"""Committing a file's records in order, once each, however often the load is interrupted.

The whole file is first checked and cut into batches, on disk. A batch's nonce comes from the hash
of all the records, so a rerun signs the very transactions of the run before, and the chain runs
none of them twice. The pipeline keeps their order.

A load ends with a transaction that writes nothing, its seal. The next load of the same records
finds the seal and takes new nonces, so that loading A, B and A again leaves A.

Batch sizes and nonces are a stored format: a change would repeat a load that an upgrade interrupts.
"""

import struct
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from hashlib import sha256
from itertools import chain, count, islice
from typing import IO, NamedTuple

from bbext_chain.ledger.block import OK
from bbext_chain.ledger.kv import encode_writes
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import NONCE_BYTES, Transaction
from bbext_client.blocking import Client
from bbext_client.errors import Pending, Refused
from bbext_client.pipeline import MOST_UNDER_WAY

BATCH_BYTES = 512 * 1024

_WRITE_OVERHEAD = 9
_FRAME = struct.Struct(">II")


class Batches:
    """Records as payloads in the file `spool`, which holds what memory need not."""

    def __init__(self, records: Iterable[tuple[str, bytes]], spool: IO[bytes], limit: int) -> None:
        self.rows = self.count = 0
        self._spool = spool
        digest = sha256(b"bbext/load/1")
        for batch in _cut(records, min(BATCH_BYTES, limit)):
            payload = encode_writes(batch)
            digest.update(payload)
            spool.write(_FRAME.pack(len(batch), len(payload)) + payload)
            self.rows += len(batch)
            self.count += 1
        spool.flush()
        self.digest = digest.digest()

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        """Each batch's number of rows, and its payload."""
        self._spool.seek(0)
        while frame := self._spool.read(_FRAME.size):
            rows, size = _FRAME.unpack(frame)
            yield rows, self._spool.read(size)


class Committed(NamedTuple):
    """A batch. It is `earlier` if another run had committed it."""

    rows: int
    height: int
    earlier: bool


class _Signed(NamedTuple):
    rows: int
    transaction: Transaction
    receipt: Receipt | None


class Load:
    def __init__(self, client: Client, batches: Batches) -> None:
        self._client = client
        self._batches = batches
        self._round = 0

    def run(self) -> Iterator[Committed]:
        if not self._batches.count:
            return
        while self._receipt(self._seal()):
            self._round += 1
        if self._round and self._ends_the_chain(self._round - 1):
            self._round -= 1
        sizes: deque[int] = deque()

        def transactions(batches: Iterable[_Signed]) -> Iterator[Transaction]:
            for batch in batches:
                sizes.append(batch.rows)
                yield batch.transaction

        signed = self._signed()
        for batch in signed:
            if batch.receipt:
                yield Committed(batch.rows, batch.receipt.height, earlier=True)
            else:
                for receipt in self._client.send_many(transactions(chain([batch], signed))):
                    yield Committed(sizes.popleft(), receipt.height, earlier=False)

    def seal(self) -> None:
        """Mark the load as finished. Call it once the user knows that it has."""
        if self._batches.count:
            self._client.send(self._seal())

    def _signed(self) -> Iterator[_Signed]:
        """Each batch. Receipts are looked for up to the first of which the chain has no trace."""
        resuming = True
        for index, (rows, payload) in enumerate(self._batches):
            # A batch that failed, say while its key was revoked, needs a new nonce to run at all.
            for attempt in count():
                transaction = self._sign(payload, self._round, index, attempt)
                receipt = self._receipt(transaction) if resuming else None
                if receipt is None or receipt.code == OK:
                    break
            resuming = receipt is not None or attempt > 0
            yield _Signed(rows, transaction, receipt)

    def _seal(self) -> Transaction:
        return self._sign(encode_writes([]), self._round, self._batches.count, 0)

    def _sign(self, payload: bytes, *place: int) -> Transaction:
        nonce = sha256(self._batches.digest + struct.pack(">QQQ", *place)).digest()
        return self._client.sign(payload, nonce[:NONCE_BYTES])

    def _receipt(self, transaction: Transaction) -> Receipt | None:
        with suppress(Pending):
            return self._client.receipt(transaction.id.hex())
        return None

    def _ends_the_chain(self, round_: int) -> bool:
        """Whether the chain's last transactions are this round's, so a repeat changes nothing."""
        places = []
        # Any batch that was under way with the first may have overtaken it.
        for index, (_, payload) in enumerate(islice(self._batches, MOST_UNDER_WAY)):
            if (receipt := self._receipt(self._sign(payload, round_, index, 0))) is None:
                return False
            places.append((receipt.height, receipt.index))
        height, before = min(places)
        left = before + self._batches.count + 1
        while left >= 0:
            try:
                left -= self._client.block(height).transaction_count
            except Refused as refusal:
                if refusal.code != "not-found":
                    raise
                return True
            height += 1
        return False


def _cut(records: Iterable[tuple[str, bytes]], target: int) -> Iterator[list[tuple[str, bytes]]]:
    batch: list[tuple[str, bytes]] = []
    room = target
    for key, value in records:
        size = len(key.encode()) + len(value) + _WRITE_OVERHEAD
        if batch and size > room:
            yield batch
            batch, room = [], target
        batch.append((key, value))
        room -= size
    if batch:
        yield batch

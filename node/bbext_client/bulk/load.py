"""Committing a file's records in order, once each, however often the load is interrupted.

The whole file is first checked and cut into batches, on disk. A batch's nonce comes from the hash
of all the records, so a rerun signs the very transactions of the run before, and the chain runs
none of them twice. The pipeline keeps their order.

A load ends with a transaction that writes nothing, its seal. The next load of the same records
finds the seal and takes new nonces, so that loading A, B and A again leaves A.

With a plan, rows that are stored already are left out, unless the file repeats a key: its rows
then matter in their order. A batch that has committed and been overwritten since is signed anew.

Batch sizes and nonces are a stored format: a change would repeat a load that an upgrade interrupts.
"""

import struct
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from hashlib import sha256
from itertools import chain, compress, count, islice
from typing import IO, NamedTuple

from bbext_chain.ledger.block import OK
from bbext_chain.ledger.kv import decode_writes, encode_writes
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import NONCE_BYTES, Transaction
from bbext_client.blocking import Client
from bbext_client.bulk.plan import Plan
from bbext_client.errors import Conflict, Pending, Refused
from bbext_client.pipeline import MOST_UNDER_WAY

BATCH_BYTES = 512 * 1024

_WRITE_OVERHEAD = 9
_FRAME = struct.Struct(">II")

_Writes = list[tuple[str, bytes]]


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
    """Rows that are done: `earlier` by another run, or at height 0 if none had to be written."""

    rows: int
    height: int
    earlier: bool


class _Step(NamedTuple):
    """A batch to send. Its receipt counts only from a block above `floor`."""

    number: int
    rows: int
    transaction: Transaction
    floor: int


class Load:
    def __init__(self, client: Client, batches: Batches) -> None:
        self._client = client
        self._batches = batches
        self._round = 0
        self._last_seal: Receipt | None = None
        self._redoing = False

    def was_finished(self) -> bool:
        """Whether this key has loaded these very records before, to the end."""
        while self._batches.count and (seal := self._receipt(self._seal())):
            self._round, self._last_seal = self._round + 1, seal
        return self._round > 0

    def run(self, plan: Plan | None = None) -> Iterator[Committed]:
        """A `plan` must come after `was_finished`. Without one, every row is written."""
        if not self._batches.count:
            return
        if plan is None:
            if self.was_finished() and self._ends_the_chain(self._round - 1):
                self._round -= 1
            yield from self._in_order(None)
        elif self._last_seal and not plan.added + plan.replaced:
            self._round -= 1
            yield Committed(self._batches.rows, self._last_seal.height, earlier=True)
        else:
            yield from self._if_absent(plan) if plan.if_absent else self._in_order(plan)

    def seal(self) -> None:
        """Mark the load as finished. Call it once the user knows that it has."""
        if self._batches.count:
            self._client.send(self._seal())

    def _in_order(self, plan: Plan | None) -> Iterator[Committed]:
        start: int | None = 0
        while start is not None:
            start = yield from self._commit(self._steps(start, plan))

    def _commit(self, steps: Iterator[_Step | Committed]) -> Generator[Committed, None, int | None]:
        """Stop at a batch that turns out to have run and been overwritten. Return its number."""
        taken: deque[_Step | Committed] = deque()

        def transactions(first: _Step) -> Iterator[Transaction]:
            for step in chain([first], steps):
                taken.append(step)
                if isinstance(step, _Step):
                    yield step.transaction

        for first in steps:
            if isinstance(first, Committed):
                yield first
                continue
            for receipt in self._client.send_many(transactions(first)):
                while isinstance(step := taken.popleft(), Committed):
                    yield step
                if receipt.height <= step.floor:
                    return step.number
                yield Committed(step.rows, receipt.height, earlier=False)
        yield from (step for step in taken if isinstance(step, Committed))
        return None

    def _steps(self, start: int, plan: Plan | None) -> Iterator[_Step | Committed]:
        """Each batch. Receipts are looked for up to the first of which the chain has no trace."""
        resuming, end = True, 0
        leaves_out = plan is not None and not plan.has_repeats
        for index, (rows, whole) in enumerate(self._batches):
            end += rows
            if index < start:
                continue
            due, payload = plan.due(end - rows, rows) if plan else bytearray(), whole
            if leaves_out and any(due) and not all(due):
                payload = encode_writes(compress(decode_writes(whole), due))
            floor = plan.height if plan and (any(due) or self._redoing) else 0
            # A batch that failed, say while its key was revoked, needs a new nonce to run at all.
            for attempt in count():
                transaction = self._sign(payload, self._round, index, attempt)
                receipt = self._receipt(transaction) if resuming else None
                if receipt is None or (receipt.code == OK and receipt.height > floor):
                    break
                # Sent again, its rows may undo those of any later batch that has the same keys.
                self._redoing = not leaves_out
            resuming = receipt is not None or attempt > 0
            if receipt or (leaves_out and not any(due)):
                yield Committed(rows, receipt.height if receipt else 0, earlier=bool(receipt))
            else:
                yield _Step(index, rows, transaction, floor)

    def _if_absent(self, plan: Plan) -> Iterator[Committed]:
        """Each write has a condition, so it needs no fixed nonce to happen only once."""
        due = compress(
            (write for _, payload in self._batches for write in decode_writes(payload)),
            plan.due(0, self._batches.rows),
        )
        # The conditions repeat the keys.
        batches = _cut(due, min(BATCH_BYTES, self._client.genesis.max_value_bytes // 2))
        waiting: deque[tuple[_Writes, Transaction]] = deque()
        left = self._batches.rows

        def signed(writes: _Writes) -> tuple[_Writes, Transaction]:
            absent = dict.fromkeys(key for key, _ in writes)
            return writes, self._client.sign_writes(writes, if_versions=absent)

        def transactions() -> Iterator[Transaction]:
            yield from [transaction for _, transaction in waiting]
            for writes in batches:
                waiting.append(signed(writes))
                yield waiting[-1][1]

        while True:
            try:
                for receipt in self._client.send_many(transactions()):
                    left -= (rows := len(waiting.popleft()[0]))
                    yield Committed(rows, receipt.height, earlier=False)
                break
            except Conflict as conflict:
                # Another writer has come first. The batch goes again without what exists now.
                if rest := plan.still_absent(waiting.popleft()[0], conflict.key):
                    waiting.appendleft(signed(rest))
        yield Committed(left, 0, earlier=False)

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


def _cut(records: Iterable[tuple[str, bytes]], target: int) -> Iterator[_Writes]:
    batch: _Writes = []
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

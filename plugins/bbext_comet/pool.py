"""The transactions that clients have sent to this node, until a block has run them.

They pass CheckTx, wait, and leave in bundles, always in the order in which they came. Nothing is
gossiped, and no other node checks them.
"""

from collections import OrderedDict
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain

import trio

from bbext_comet import blocks, bundles
from bbext_comet.abci.connection import Connection, Lost
from bbext_comet.schema import Message, text
from bbext_node.host import Wakeup

_NEW, _RECHECK = 0, 1
_REMEMBERED = 10_000
_CHECKS_PER_SLICE, _CHECKED_BYTES_PER_SLICE = 256, 2**21
_REFUSALS = 3


class Refusal(Exception):
    """Clients match some of these messages, so those are CometBFT's to the letter."""


class Pending:
    __slots__ = (
        "checked", "gas", "hash", "is_known", "most", "problem", "refusals", "sent_as", "serial",
        "stand_in", "stand_in_serial", "tx",
    )  # fmt: skip

    def __init__(self, tx: bytes) -> None:
        self.tx = tx
        self.hash = self.sent_as = blocks.hash_of(tx)
        self.checked: Message = None
        """What CheckTx has said, if anything yet."""
        self.is_known = False
        """Whether the application has accepted it as new since it was last started."""
        self.stand_in: bytes | None = None
        """The hash of what the application has made of it, once that has run."""
        self.stand_in_serial = 0
        self.gas = 0
        self.serial: int | None = None
        """Its place in the index, once it has run."""
        self.problem: str | None = None
        """Why it has been dropped."""
        self.most = bundles.MAX_TXS
        """How many transactions its bundle may hold."""
        self.refusals = 0


@dataclass
class Sent:
    """A bundle that no block has taken yet. `hashes` has those that the application added, too."""

    height: int
    size: int
    gas: int
    txs: list[Pending]
    hashes: set[bytes]


class Pool:
    def __init__(self, most: int, most_bytes: int, rechecks_all: bool = True) -> None:
        self.waiting: dict[bytes, Pending] = {}
        self.sent: dict[bytes, Sent] = {}
        self.size = 0
        self.changed = Wakeup()
        self.version = 0
        """Grows whenever there may be something new to prepare."""
        self.lock = trio.StrictFIFOLock()
        """Held around CheckTx, and from a Commit to the end of the recheck."""
        self.max_tx_bytes = most_bytes
        self.max_gas = -1
        self._most, self._most_bytes = most, most_bytes
        self._rechecks_all = rechecks_all
        self._all: dict[bytes, Pending] = {}
        self._unchecked: OrderedDict[bytes, Pending] = OrderedDict()
        self._arrived = Wakeup()
        self._succeeded: OrderedDict[bytes, None] = OrderedDict()
        self._replaced: set[bytes] = set()
        """The hashes of the transactions whose stand-ins ran in the last block."""

    def __len__(self) -> int:
        return len(self._all)

    def __contains__(self, tx_hash: bytes) -> bool:
        return tx_hash in self._all

    def __iter__(self) -> Iterator[Pending]:
        """Those that have passed CheckTx, oldest first."""
        sent = (p for bundle in self.sent.values() for p in bundle.txs if self._holds(p))
        return chain(sent, self.waiting.values())

    def submit(self, tx: bytes) -> Pending:
        """Put it in line for CheckTx, or raise `Refusal`."""
        if len(tx) > self.max_tx_bytes:
            raise Refusal(f"Tx too large. Max size is {self.max_tx_bytes}, but got {len(tx)}")
        if len(self) >= self._most or self.size + len(tx) > self._most_bytes:
            raise Refusal(
                f"mempool is full: number of txs {len(self)} (max: {self._most}), "
                f"total txs bytes {self.size} (max: {self._most_bytes})"
            )
        pending = Pending(tx)
        if pending.hash in self._all or pending.hash in self._succeeded:
            raise Refusal("tx already exists in cache")
        self._unchecked[pending.hash] = self._add(pending)
        self._arrived.notify()
        return pending

    def restore(self, bundle: bundles.Bundle, ran: Container[bytes]) -> None:
        """Take back a bundle from before this node's start, but for what `ran` since then."""
        txs = [pending for pending in map(Pending, bundle.txs) if pending.hash not in ran]
        for pending in txs:
            pending.gas = bundle.gas // len(bundle.txs)
            if earlier := self._all.get(pending.hash):
                self._remove(earlier)
            self._add(pending)
        size, hashes = sum(map(len, bundle.txs)), {pending.hash for pending in txs}
        self.sent[bundle.id] = Sent(bundle.height, size, bundle.gas, txs, hashes)

    async def check(self, connection: Connection) -> None:
        while True:
            while not self._unchecked:
                await self._arrived.wait()
            async with self.lock:
                part = next(_slices(self._unchecked.values()), [])
                try:
                    calls = [connection.start("check_tx", tx=p.tx, type=_NEW) for p in part]
                    for pending, call in zip(part, calls, strict=True):
                        self._admit(pending, await call.answer())
                except (Lost, trio.Cancelled):
                    # One of them may be what the application has died of.
                    for pending in part:
                        if pending.checked is None:
                            self.drop(pending, "the application was lost during CheckTx")
                    raise
                finally:
                    self._note_change()

    def forget_checks(self) -> None:
        """The application has been restarted, so a mempool of its own is empty."""
        for pending in self:
            pending.is_known = False

    async def recheck(self, connection: Connection, *, evict: bool) -> None:
        """A Commit has reset what the application knew of them. Hold `lock`.

        One that it has not seen since its start is checked as new, since only that fills a mempool
        of its own. With rechecks off, only those are checked, and any that it has just replaced.
        """
        due = [p for p in self if self._rechecks_all or not p.is_known or p.hash in self._replaced]
        for part in _slices(due):
            calls = [
                connection.start("check_tx", tx=p.tx, type=_RECHECK if p.is_known else _NEW)
                for p in part
            ]
            for pending, call in zip(part, calls, strict=True):
                answer = await call.answer()
                pending.is_known |= not answer.code
                # One that is in a bundle cannot be called back.
                if evict and answer.code and pending.hash in self.waiting:
                    self._evict(pending, text(answer.log))

    def mark_sent(self, bundle_id: bytes, sent: Sent) -> None:
        self.sent[bundle_id] = sent
        for pending in sent.txs:
            del self.waiting[pending.hash]
        self.version += 1

    def settle(
        self,
        ran: Mapping[bytes, tuple[int, int]],
        taken: set[bytes],
        refused: set[bytes],
        setback: int,
    ) -> None:
        """A block has run these hashes, with these serials and codes, and taken or refused these
        bundles. This node's bundles from below the height `setback` are void."""
        for tx_hash, (serial, code) in ran.items():
            if pending := self._all.get(tx_hash):
                pending.serial = serial
                if tx_hash not in self._unchecked:
                    self._remove(pending)
            if code == 0:
                self._succeeded[tx_hash] = None
        for _ in range(len(self._succeeded) - _REMEMBERED):
            self._succeeded.popitem(last=False)
        again: list[Pending] = []
        self._replaced = set()
        for bundle_id, sent in list(self.sent.items()):
            if bundle_id in taken or sent.height < setback:
                del self.sent[bundle_id]
                left = list(filter(self._holds, sent.txs))
                if bundle_id in taken:
                    self._note_stand_ins(left, ran)
                elif bundle_id in refused:
                    self.suspect(left, "the application refuses every block that holds it")
                again += filter(self._holds, left)
        if again:
            self.waiting = {pending.hash: pending for pending in again} | self.waiting
        self._note_change()

    def suspect(self, txs: list[Pending], problem: str) -> None:
        """Smaller and smaller bundles single out the one of these that has the `problem`."""
        for pending in txs:
            pending.most = max(len(txs) // 2, 1)
            pending.refusals += len(txs) == 1
            if pending.refusals >= _REFUSALS:
                self.drop(pending, problem)

    def drop(self, pending: Pending, problem: str) -> None:
        pending.problem = problem
        self._remove(pending)
        self._note_change()

    def end_as_stand_in(self, pending: Pending) -> None:
        """Give its client the result of its stand-in."""
        pending.serial = pending.stand_in_serial
        self._remove(pending)
        self._note_change()

    def _admit(self, pending: Pending, answer: Message) -> None:
        pending.checked, pending.gas = answer, max(answer.gas_wanted, 0)
        del self._unchecked[pending.hash]
        if answer.code or pending.serial is not None:
            self._remove(pending)
        elif 0 <= self.max_gas < pending.gas:
            self.drop(pending, f"gas wanted {pending.gas} is greater than max gas {self.max_gas}")
        else:
            pending.is_known = True
            self.waiting[pending.hash] = pending

    def _evict(self, pending: Pending, log: str) -> None:
        """An original that is refused right after its stand-in has run was used up by that."""
        if pending.hash in self._replaced:
            self.end_as_stand_in(pending)
        else:
            self.drop(pending, f"it has failed a recheck: {log}")

    def _note_stand_ins(self, txs: list[Pending], ran: Mapping[bytes, tuple[int, int]]) -> None:
        for pending in txs:
            if pending.sent_as in ran:
                pending.stand_in = pending.sent_as
                pending.stand_in_serial = ran[pending.sent_as][0]
                self._replaced.add(pending.hash)
            else:
                self.drop(pending, "the application has rewritten it into one that has run before")

    def _holds(self, pending: Pending) -> bool:
        return self._all.get(pending.hash) is pending

    def _add(self, pending: Pending) -> Pending:
        self._all[pending.hash] = pending
        self.size += len(pending.tx)
        return pending

    def _remove(self, pending: Pending) -> None:
        self.size -= len(self._all.pop(pending.hash).tx)
        self.waiting.pop(pending.hash, None)
        self._unchecked.pop(pending.hash, None)

    def _note_change(self) -> None:
        self.version += 1
        self.changed.notify()


def _slices(txs: Iterable[Pending]) -> Iterator[list[Pending]]:
    part, size = [], 0
    for pending in txs:
        part.append(pending)
        size += len(pending.tx)
        if len(part) == _CHECKS_PER_SLICE or size >= _CHECKED_BYTES_PER_SLICE:
            yield part
            part, size = [], 0
    if part:
        yield part

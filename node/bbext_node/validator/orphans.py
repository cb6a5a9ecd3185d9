"""Batches that were not yet ordered when their set of validators ended.

Their entries count no more. A live author sends the transactions again, or hands them in if it has
left. But it may be dead, so after a while each node that holds a batch takes over what is missing.

A batch behind a gap in its lane would overtake what lies in the gap. So it is taken over only if
its author has left, and after a longer wait, which lets another holder fill the gap first.
"""

import heapq
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import trio

from bbext_chain.lanes.entries import START, Label
from bbext_chain.ledger import council
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_node.chain.chain import Chain
from bbext_node.validator.batch_store import BatchStore
from bbext_node.wakeup import Wakeup

_IN_LINE_SECONDS, _BEHIND_GAP_SECONDS = 5.0, 30.0
_RETRY_SECONDS = 1.0


class _Orphan(NamedTuple):
    batch_store: BatchStore
    label: Label
    in_line: bool


class Orphans:
    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._due: list[tuple[float, int, _Orphan]] = []
        self._numbers = count()
        self._added = Wakeup()

    def add(self, batch_store: BatchStore) -> None:
        """Take a shelf that no lane uses any more."""
        for orphan in self._on(batch_store):
            if orphan.label.author == batch_store.me or not batch_store.fresh(orphan.label):
                batch_store.drop(orphan.label)
            else:
                wait = _IN_LINE_SECONDS if orphan.in_line else _BEHIND_GAP_SECONDS
                heapq.heappush(self._due, (trio.current_time() + wait, next(self._numbers), orphan))
        self._added.notify()

    async def run(self) -> None:
        while True:
            while not self._due or trio.current_time() < self._due[0][0]:
                await self._added.wait(self._due[0][0] if self._due else None)
            _, _, orphan = self._due[0]
            try:
                if orphan.in_line or self._has_left(orphan):
                    await self._chain.adopt(orphan.batch_store.new_transactions(orphan.label)[0])
            except Rejected:
                await trio.sleep(_RETRY_SECONDS)
            else:
                heapq.heappop(self._due)
                orphan.batch_store.drop(orphan.label)

    def of_leavers(self, current: BatchStore) -> Iterator[Transaction]:
        """What a node that is leaving hands in for others that have, since no holder may stay."""
        waiting = [orphan for _, _, orphan in sorted(self._due)]
        for orphan in (*waiting, *self._on(current)):
            batch_store, label, in_line = orphan
            if (
                in_line
                and label.author != batch_store.me
                and self._has_left(orphan)
                and label in batch_store
            ):
                yield from batch_store.new_transactions(label)[0]

    def _on(self, batch_store: BatchStore) -> list[_Orphan]:
        """Its batches, lane by lane and in each lane's order."""
        last = dict(council.cursors(self._chain.genesis, self._chain.store, batch_store.epoch))
        orphans = []
        for label in sorted(batch_store.labels, key=lambda label: (label.author, label.position)):
            if in_line := label.position.follows(last.get(label.author, START)):
                last[label.author] = label.position
            orphans.append(_Orphan(batch_store, label, in_line))
        return orphans

    def _has_left(self, orphan: _Orphan) -> bool:
        validator_sets, epoch = (
            self._chain.validator_history.validator_sets,
            orphan.batch_store.epoch,
        )
        keys = (
            validator_sets[epoch].keys[orphan.label.author :] if epoch < len(validator_sets) else ()
        )
        return bool(keys) and keys[0] not in validator_sets[-1].keys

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
from bbext_node.lanes.shelf import Shelf
from bbext_node.ledger.chain import Chain
from bbext_node.wakeup import Wakeup

_IN_LINE_SECONDS, _BEHIND_GAP_SECONDS = 5.0, 30.0
_RETRY_SECONDS = 1.0


class _Orphan(NamedTuple):
    shelf: Shelf
    label: Label
    in_line: bool


class Orphans:
    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._due: list[tuple[float, int, _Orphan]] = []
        self._numbers = count()
        self._added = Wakeup()

    def add(self, shelf: Shelf) -> None:
        """Take a shelf that no lane uses any more."""
        for orphan in self._on(shelf):
            if orphan.label.author == shelf.me or not shelf.fresh(orphan.label):
                shelf.drop(orphan.label)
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
                    await self._chain.adopt(orphan.shelf.new_transactions(orphan.label)[0])
            except Rejected:
                await trio.sleep(_RETRY_SECONDS)
            else:
                heapq.heappop(self._due)
                orphan.shelf.drop(orphan.label)

    def of_leavers(self, current: Shelf) -> Iterator[Transaction]:
        """What a node that is leaving hands in for others that have, since no holder may stay."""
        waiting = [orphan for _, _, orphan in sorted(self._due)]
        for orphan in (*waiting, *self._on(current)):
            shelf, label, in_line = orphan
            if in_line and label.author != shelf.me and self._has_left(orphan) and label in shelf:
                yield from shelf.new_transactions(label)[0]

    def _on(self, shelf: Shelf) -> list[_Orphan]:
        """Its batches, lane by lane and in each lane's order."""
        last = dict(council.cursors(self._chain.genesis, self._chain.store, shelf.term))
        orphans = []
        for label in sorted(shelf.labels, key=lambda label: (label.author, label.position)):
            if in_line := label.position.follows(last.get(label.author, START)):
                last[label.author] = label.position
            orphans.append(_Orphan(shelf, label, in_line))
        return orphans

    def _has_left(self, orphan: _Orphan) -> bool:
        rosters, term = self._chain.succession.rosters, orphan.shelf.term
        keys = rosters[term].keys[orphan.label.author :] if term < len(rosters) else ()
        return bool(keys) and keys[0] not in rosters[-1].keys

"""Batches that were not yet ordered when their set of validators ended.

Their entries count no more. A live author sends the transactions again, or hands them in if it has
left. But it may be dead, so after a while each node that holds a batch takes over what is missing.
A batch behind a gap in its lane waits longer, which lets another holder fill the gap first.
"""

import heapq
from collections.abc import Collection, Iterator
from itertools import count

import trio

from bbext_chain.lanes.entries import Label
from bbext_chain.lanes.order import Standing
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_node.lanes.shelf import Shelf
from bbext_node.ledger.chain import Chain
from bbext_node.wakeup import Wakeup

_IN_LINE_SECONDS, _BEHIND_GAP_SECONDS = 5.0, 30.0
_RETRY_SECONDS = 1.0


class Orphans:
    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._due: list[tuple[float, int, Shelf, Label]] = []
        self._numbers = count()
        self._added = Wakeup()

    def add(self, shelf: Shelf, standing: Standing) -> None:
        """Take a shelf that no lane uses any more."""
        in_line = _in_line(shelf, standing)
        for label in _in_order(shelf):
            if label.author == shelf.me or not shelf.fresh(label):
                shelf.drop(label)
            else:
                wait = _IN_LINE_SECONDS if label in in_line else _BEHIND_GAP_SECONDS
                due = trio.current_time() + wait
                heapq.heappush(self._due, (due, next(self._numbers), shelf, label))
        self._added.notify()

    async def run(self) -> None:
        while True:
            while not self._due or trio.current_time() < self._due[0][0]:
                await self._added.wait(self._due[0][0] if self._due else None)
            _, _, shelf, label = self._due[0]
            try:
                await self._chain.adopt(shelf.new_transactions(label)[0])
            except Rejected:
                await trio.sleep(_RETRY_SECONDS)
            else:
                heapq.heappop(self._due)
                shelf.drop(label)


def of_leavers(shelf: Shelf, standing: Standing, leavers: Collection[int]) -> Iterator[Transaction]:
    """What a node that is leaving hands in for the others that do, since no holder may stay."""
    for label in _in_line(shelf, standing):
        if label.author in leavers and label.author != shelf.me and label in shelf:
            yield from shelf.new_transactions(label)[0]


def _in_order(shelf: Shelf) -> list[Label]:
    return sorted(shelf.labels, key=lambda label: (label.author, label.position))


def _in_line(shelf: Shelf, standing: Standing) -> list[Label]:
    last, in_line = dict(standing.cursors), []
    for label in _in_order(shelf):
        if label.position.follows(last.get(label.author) or standing.cursor(label.author)):
            last[label.author] = label.position
            in_line.append(label)
    return in_line

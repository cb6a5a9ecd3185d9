"""Saves the acknowledged transactions that an epoch has ended without ordering.

A validator that stays sends its own again in the next epoch, and one that leaves forwards them to
the new validators. But an author may be dead, so its batches are *orphans* at the nodes that hold
them. After a while each holder puts what is still uncommitted into its own mempool.

An orphan behind a gap in its lane would overtake what lies in the gap. So it is adopted only if its
author has left, and after a longer wait, which lets another holder fill the gap first.
"""

import heapq
import logging
from collections.abc import Iterable, Iterator
from itertools import count
from typing import NamedTuple

import trio

from bbext_chain.lanes.entries import START, Label
from bbext_chain.ledger import council
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_node import tuning
from bbext_node.chain.chain import Chain
from bbext_node.directory import Directory
from bbext_node.sync.forwarding import Forwarder
from bbext_node.validator.batch_store import BatchStore
from bbext_node.wakeup import Wakeup

logger = logging.getLogger(__name__)


class _Orphan(NamedTuple):
    store: BatchStore
    label: Label
    in_line: bool
    """Whether this node has every batch between the lane's last ordered one and this."""

    def transactions(self) -> list[Transaction]:
        return self.store.new_transactions(self.label)[0]


class Handoff:
    """`old_stores` are the batch stores of other epochs that were found on disk."""

    def __init__(
        self,
        chain: Chain,
        directory: Directory,
        forwarder: Forwarder,
        old_stores: Iterable[BatchStore],
    ) -> None:
        self._chain = chain
        self._directory = directory
        self._forwarder = forwarder
        self._current: BatchStore | None = None
        self._due: list[tuple[float, int, _Orphan]] = []
        self._numbers = count()
        self._added = Wakeup()
        for store in old_stores:
            self._schedule(store)

    def begin_epoch(self, store: BatchStore) -> None:
        """Take over what is left in the last epoch's batch store. `store` is the new one's."""
        if self._current:
            self._schedule(self._current)
        self._current = store

    async def adopt_orphans(self) -> None:
        while True:
            while not self._due or trio.current_time() < self._due[0][0]:
                await self._added.wait(self._due[0][0] if self._due else None)
            _, _, orphan = self._due[0]
            try:
                if orphan.in_line or self._author_has_left(orphan):
                    await self._chain.admission.adopt(orphan.transactions())
            except Rejected:
                await trio.sleep(tuning.FULL_MEMPOOL_SECONDS)
            else:
                heapq.heappop(self._due)
                orphan.store.drop(orphan.label)

    async def leave(self, last_height: int) -> None:
        """Return once the chain needs this removed validator no more.

        Until a quorum of the new validators has the last block of the old, this node may be needed
        to vote for that block, or to serve it.
        """
        mempool = self._chain.mempool
        logger.warning(
            "this validator is removed after block %d; it stops once the new validators have that "
            "block, and the transactions that it has accepted (%d now)",
            last_height,
            len(mempool),
        )
        while not self._quorum_has_reached(last_height):
            await trio.sleep(tuning.PEER_POLL_SECONDS)
        await self._forwarder.deliver(self._owed, last_height)
        mempool.drop(mempool.ids)

    def _quorum_has_reached(self, height: int) -> bool:
        newest = self._chain.epochs.history.newest
        ready = sum(peer.has_reached(height) for peer in self._directory.of(newest).values())
        return ready >= newest.committee.quorum

    def _owed(self) -> Iterator[Transaction]:
        """Yield this node's transactions, then other leavers', whose holders may all leave too."""
        yield from self._chain.mempool.transactions()
        assert self._current
        waiting = [orphan for _, _, orphan in sorted(self._due)]
        for orphan in (*waiting, *self._orphans_in(self._current)):
            store, label, in_line = orphan
            is_foreign = label.author != store.me and self._author_has_left(orphan)
            if in_line and is_foreign and label in store:
                yield from orphan.transactions()

    def _schedule(self, store: BatchStore) -> None:
        for orphan in self._orphans_in(store):
            if orphan.label.author == store.me or not store.fresh(orphan.label):
                store.drop(orphan.label)
            else:
                wait = tuning.ORPHAN_SECONDS if orphan.in_line else tuning.ORPHAN_AFTER_GAP_SECONDS
                heapq.heappush(self._due, (trio.current_time() + wait, next(self._numbers), orphan))
        self._added.notify()

    def _orphans_in(self, store: BatchStore) -> list[_Orphan]:
        """List a store's batches, lane by lane and in each lane's order."""
        last = dict(council.cursors(self._chain.genesis, self._chain.store, store.epoch))
        orphans = []
        for label in sorted(store.labels, key=lambda label: (label.author, label.position)):
            if in_line := label.position.follows(last.get(label.author, START)):
                last[label.author] = label.position
            orphans.append(_Orphan(store, label, in_line))
        return orphans

    def _author_has_left(self, orphan: _Orphan) -> bool:
        sets, epoch = self._chain.epochs.history.validator_sets, orphan.store.epoch
        keys = sets[epoch].keys[orphan.label.author :] if epoch < len(sets) else ()
        return bool(keys) and keys[0] not in sets[-1].keys

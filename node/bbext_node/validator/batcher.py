"""Cuts the mempool into batches for this node's lane, as fast as links and blocks take them."""

import math
import secrets
import time

import trio

from bbext_chain.extension.suite import Mode
from bbext_chain.lanes.entries import INLINE_BYTES
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.transaction import batch_size, pack_batch
from bbext_node import tuning
from bbext_node.chain.chain import Chain
from bbext_node.peers import Peers, round_trip
from bbext_node.validator.lanes import LaneDriver
from bbext_node.validator.pacing import Pacing
from bbext_node.wakeup import Wakeup
from bbext_storage.log import Place


class Batcher:
    def __init__(self, driver: LaneDriver, chain: Chain, peers: Peers, max_bytes: int) -> None:
        self._driver = driver
        self._lanes = driver.machine
        self._chain = chain
        self._mempool = chain.mempool
        self._fair_queue = chain.admission.fair_queue
        self._peers = peers
        self._pacing = Pacing(driver, peers, max_bytes)
        self._own = driver.own
        self._wakeup = Wakeup()
        self._waiting = Wakeup()
        self._begin_stream()

    async def run(self) -> None:
        self._fair_queue.on_wait = self._wakeup.notify
        try:
            while True:
                await self._step()
        finally:
            self._fair_queue.on_wait = None
            self._fair_queue.release(math.inf)

    async def retransmit(self) -> None:
        """Repeat offers and requests while they get nowhere, as peers drop what has no room."""
        while True:
            while not self._is_waiting():
                await self._waiting.wait()
            before, committee = self._progress(), self._lanes.committee
            await trio.sleep(tuning.RETRANSMIT_SECONDS + 4 * round_trip(self._peers, committee))
            if self._progress() != before or not self._has_quorum():
                continue
            linked = [peer for peer in self._peers if self._driver.can_send(peer)]
            idle = [peer for peer in linked if self._peers[peer].queued == 0]
            if len(idle) + 1 >= committee.quorum:
                self._own.note_stuck()
                self._fair_queue.release(math.inf)
                self._driver.announce_change()
            for peer in linked if self._lanes.holder.is_asking else idle:
                self._driver.apply(self._lanes.remind(peer))

    def wake(self) -> None:
        if self._mempool.unsent_bytes:
            self._wakeup.notify()
        self._waiting.notify()

    def requeue_skipped(self) -> None:
        """Begin a new stream if a block has passed over a batch that must still commit."""
        if self._own.settle(self._is_owed):
            self._begin_stream()
        self.wake()

    async def _step(self) -> None:
        """Send a batch or let requests into the mempool, if there is room, and otherwise wait."""
        places, held = self._next_batch(), self._fair_queue.waiting_bytes
        self._lanes.repair_budget.has_backlog = held + self._mempool.unsent_bytes >= MIB
        is_inline = 0 < _size(places) <= INLINE_BYTES
        has_room = (places or held) and (is_inline or self._pacing.has_room())
        if places and has_room:
            await self._send(places)
            return
        if held and not self._has_quorum():
            # Nothing can commit, so requests are better off on the disk.
            self._fair_queue.release(math.inf)
        elif held and has_room:
            self._fair_queue.release(self._pacing.batch_bytes - self._mempool.unsent_bytes)
        # Links do not say when they have room.
        poll_at = trio.current_time() + self._pacing.poll_seconds
        await self._wakeup.wait(poll_at if places or held else None)

    def _has_quorum(self) -> bool:
        return sum(map(self._driver.can_send, self._peers)) + 1 >= self._lanes.committee.quorum

    def _is_waiting(self) -> bool:
        return len(self._mempool) > 0 or self._lanes.holder.is_asking

    def _progress(self) -> object:
        """Return a value that changes whenever the own lane, or an awaited block, gets further."""
        height = self._chain.tip.height if self._lanes.holder.is_asking else None
        return self._lanes.cursors.get(self._lanes.me), self._lanes.author.progress, height

    def _begin_stream(self) -> None:
        self._own.begin_stream(time.time_ns() // 1000, secrets.randbelow(tuning.STREAM_SPREAD))
        self._mempool.rewind()

    def _is_owed(self, signers: dict[bytes, bytes]) -> bool:
        """Return whether a batch that the lane has moved past holds something to send again."""
        left = {i: key for i, key in signers.items() if i in self._mempool}
        return self._drop_barred(left) < len(left)

    def _drop_barred(self, signers: dict[bytes, bytes]) -> int:
        """Drop the transactions that no block would take, as a revoked key's. Return how many."""
        may_enter = self._chain.ledger.admission.may_enter
        barred = {key for key in set(signers.values()) if not may_enter(key)}
        dropped = [i for i, key in signers.items() if key in barred]
        self._mempool.drop(dropped)
        return len(dropped)

    def _next_batch(self) -> dict[bytes, Place]:
        """Return the transactions that may go out now, if any."""
        unsent = self._mempool.unsent_bytes
        if not unsent:
            return {}
        uncertified = [label.size for label in self._lanes.author.uncertified]
        if sum(uncertified) >= tuning.UNCERTIFIED_BYTES:
            return {}
        if unsent <= INLINE_BYTES * tuning.INLINE_BATCHES:
            # A batch that adds nothing calls for no block, so a small one must not wait for it.
            live = filter(self._driver.adds_something, self._own.under_way)
            if sum(label.size <= INLINE_BYTES for label in live) >= tuning.INLINE_BATCHES:
                return {}
        if INLINE_BYTES < unsent < (full := min(self._pacing.batch_bytes, MIB)):
            share = max(tuning.PARTIAL_BATCHES // self._lanes.committee.n, 2)
            if sum(size < full // 2 for size in uncertified) >= share:
                return {}
        places = self._mempool.next_batch(self._pacing.batch_bytes, tuning.BATCH_TRANSACTIONS)
        return places if self._own.has_room(_size(places)) else {}

    async def _send(self, places: dict[bytes, Place]) -> None:
        batch_store, author, height = (
            self._driver.batch_store,
            self._lanes.author,
            self._chain.tip.height,
        )
        transactions = batch_store.load(places)
        # After a restore, a key may be unknown only because its grant has not been fetched yet.
        known = set(filter(self._chain.ledger.admission.knows, {tx.signer for tx in transactions}))
        if self._drop_barred({tx.id: tx.signer for tx in transactions if tx.signer in known}):
            await trio.lowlevel.checkpoint()
            return
        batch = pack_batch(tx.raw for tx in transactions)
        if inline := len(batch) <= INLINE_BYTES:
            label, step = author.send_inline(batch, height)
            batch_store.put_inline(label, transactions)
        else:
            label, step = author.send(batch, height, mode := self._mode(len(batch)))
            self._pacing.note_sent(len(batch), mode)
            batch_store.put_own(label, transactions, list(places.values()))
        self._own.under_way[label] = {tx.id: tx.signer for tx in transactions}
        self._mempool.mark_sent(places)
        self._driver.apply(step)
        del transactions, batch, step
        await trio.lowlevel.checkpoint()
        if not inline:
            batch_store.sync()
            self._driver.apply(self._lanes.holder.keep(label))

    def _mode(self, size: int) -> Mode:
        """Choose whether a batch goes through relays, or whole to every peer.

        If the relays are sending batches too, relaying frees no uplink, and only adds a hop.
        """
        mode = self._driver.mode
        if mode is not Mode.RELAY:
            return mode
        relays = self._lanes.author.possible_relays
        busy = sum(self._driver.load(peer) >= tuning.BUSY_BYTES for peer in relays)
        mostly_busy = busy > 0 and 4 * busy >= 3 * len(relays)
        return Mode.WHOLE if size < tuning.RELAYED_BYTES or mostly_busy else mode


def _size(places: dict[bytes, Place]) -> int:
    return sum(batch_size(place.size) for place in places.values())

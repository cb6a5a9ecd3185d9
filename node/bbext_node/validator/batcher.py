"""Cuts the mempool into batches for this node's lane, as fast as links and blocks take them."""

import math
import secrets
import time

import trio

from bbext_chain.extension.suite import Mode
from bbext_chain.lanes.entries import INLINE_BYTES
from bbext_chain.ledger.execution import Executed
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.transaction import batch_size, pack_batch
from bbext_node.chain.chain import Chain
from bbext_node.peers import Links, Peers, round_trip
from bbext_node.validator.lanes import BATCH_TRANSACTIONS, RELAYED_BYTES, LaneDriver
from bbext_node.validator.pacing import Pacing
from bbext_node.wakeup import Wakeup
from bbext_storage.log import Place

_UNCERTIFIED_BYTES = 8 * MIB
# Each batch has a fixed cost, so only a few that are not full are under way at a time.
_PARTIAL_BATCHES, _INLINE_BATCHES = 2, 8
_STREAM_SPREAD = 2**20
_BUSY_SECONDS = 5.0
_REMINDER_SECONDS = (2.0, 16.0)


class Batcher:
    def __init__(
        self, driver: LaneDriver, chain: Chain, peers: Peers, links: Links, max_bytes: int
    ) -> None:
        self._driver = driver
        self._lanes = driver.machine
        self._chain = chain
        self._mempool = chain.mempool
        self._peers = peers
        self._links = links
        self._pacing = Pacing(driver, peers, links, max_bytes)
        self._own = driver.own
        self._wakeup = Wakeup()
        self._waiting = Wakeup()
        driver.on_change.append(self._on_change)
        chain.epoch.on_accept.append(lambda _: self._on_change())
        chain.epoch.on_commit.append(self._on_commit)
        self._begin_stream()

    async def run(self) -> None:
        while True:
            places = self._next_batch()
            self._lanes.repair_budget.has_backlog = self._mempool.unsent_bytes >= MIB
            if not places:
                await self._wakeup.wait()
            elif _size(places) > INLINE_BYTES and not self._pacing.has_room():
                await trio.sleep(self._pacing.poll_seconds)
            else:
                await self._send(places)

    async def remind(self) -> None:
        """Peers ignore what they have no room for. So while anything is stuck, say it again."""
        least, most = _REMINDER_SECONDS
        pause = least
        while True:
            while not self._is_waiting():
                pause = least
                await self._waiting.wait()
            before = self._progress()
            await trio.sleep(pause + 4 * round_trip(self._peers, self._lanes.committee))
            linked = [peer for peer in self._peers if self._driver.can_send(peer)]
            if self._progress() != before or len(linked) + 1 < self._lanes.committee.quorum:
                pause = least
                continue
            pause = min(2 * pause, most)
            idle = [peer for peer in linked if self._links.queued(peer) == 0]
            if len(idle) + 1 >= self._lanes.committee.quorum:
                self._own.note_stuck()
            for peer in linked if self._lanes.holder.is_asking else idle:
                self._driver.apply(self._lanes.remind(peer))

    def _is_waiting(self) -> bool:
        return len(self._mempool) > 0 or self._lanes.holder.is_asking

    def _progress(self) -> object:
        """What stands still if this node's own lane does, or the block that it is waiting for."""
        height = self._chain.tip.height if self._lanes.holder.is_asking else None
        return self._lanes.cursors.get(self._lanes.me), self._lanes.author.progress, height

    def _on_change(self) -> None:
        if self._mempool.unsent_bytes:
            self._wakeup.notify()
        self._waiting.notify()

    def _begin_stream(self) -> None:
        self._own.begin_stream(time.time_ns() // 1000, secrets.randbelow(_STREAM_SPREAD))
        self._mempool.rewind()

    def _on_commit(self, _: Executed) -> None:
        if self._own.settle(self._is_owed):
            self._begin_stream()
        self._on_change()

    def _is_owed(self, signers: dict[bytes, bytes]) -> bool:
        may_enter = self._chain.ledger.admission.may_enter
        left = {i: key for i, key in signers.items() if i in self._mempool}
        # A revoked key's transactions are dropped. Any others were passed over, and go again.
        self._mempool.drop([i for i, key in left.items() if not may_enter(key)])
        return any(map(may_enter, left.values()))

    def _next_batch(self) -> dict[bytes, Place]:
        """What may go out now, if anything."""
        unsent = self._mempool.unsent_bytes
        if not unsent:
            return {}
        if unsent < (full := min(self._pacing.batch_bytes, MIB)):
            # A batch that adds nothing calls for no block, so a small one must not wait for it.
            live = list(filter(self._driver.adds_something, self._own.under_way))
            partial = sum(INLINE_BYTES < label.size < full // 2 for label in live)
            if partial >= _PARTIAL_BATCHES or len(live) >= _INLINE_BATCHES > unsent // INLINE_BYTES:
                return {}
        uncertified = sum(label.size for label in self._lanes.author.uncertified)
        if uncertified >= _UNCERTIFIED_BYTES:
            return {}
        places = self._mempool.next_batch(self._pacing.batch_bytes, BATCH_TRANSACTIONS)
        return places if self._own.has_room(_size(places)) else {}

    async def _send(self, places: dict[bytes, Place]) -> None:
        batch_store, author, height = (
            self._driver.batch_store,
            self._lanes.author,
            self._chain.tip.height,
        )
        transactions = batch_store.load(places)
        batch = pack_batch(tx.raw for tx in transactions)
        if inline := len(batch) <= INLINE_BYTES:
            label, step = author.send_inline(batch, height)
            batch_store.put_inline(label, transactions)
        else:
            label, step = author.send(batch, height, self._mode(len(batch)))
            self._pacing.note_sent(len(batch))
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
        """Where most relays have busy lanes, `whole` costs an uplink the same, and is sooner."""
        mode = self._driver.mode
        if mode is not Mode.RELAY:
            return mode
        relays, recently = self._lanes.author.possible_relays, trio.current_time() - _BUSY_SECONDS
        busy = sum(self._driver.large_batch_at.get(peer, -math.inf) > recently for peer in relays)
        mostly_busy = busy > 0 and 4 * busy >= 3 * len(relays)
        return Mode.WHOLE if size < RELAYED_BYTES or mostly_busy else mode


def _size(places: dict[bytes, Place]) -> int:
    return sum(batch_size(place.size) for place in places.values())

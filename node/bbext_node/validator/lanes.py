"""Runs the `Lanes` machine on the links and the clock: it sends batches and gathers signatures."""

import heapq
import math
from collections import OrderedDict
from collections.abc import Callable
from itertools import count

import trio

from bbext_chain.core.party import Effects, Party
from bbext_chain.core.step import Fault, Step, Timer, Wait
from bbext_chain.lanes.entries import Entry, Label
from bbext_chain.lanes.holder import LINGER_HEIGHTS
from bbext_chain.lanes.machine import Lanes
from bbext_chain.lanes.messages import Arrived, Bounds, Dropped, Opened, Output
from bbext_chain.lanes.order import Cursors
from bbext_chain.lanes.own import OwnLane
from bbext_chain.ledger import facts
from bbext_chain.ledger.execution import Executed
from bbext_chain.ledger.genesis import MIB, Genesis
from bbext_chain.ledger.transaction import Transaction, batch_size
from bbext_node import frames, tuning
from bbext_node.chain.chain import Chain
from bbext_node.peers import NodeFault, Peers, round_trip
from bbext_node.validator.batch_store import BatchStore
from bbext_node.validator.context import ValidatorContext
from bbext_node.wakeup import Wakeup


def bounds_of(genesis: Genesis) -> Bounds:
    """Size the lanes. A quota holds an author's window twice, for a restart or a lagging peer."""
    batch = max(batch_size(genesis.max_transaction_bytes), min(MIB, genesis.max_proposal_bytes))
    return Bounds(batch, genesis.max_proposal_bytes, 5 * max(tuning.WINDOW_BYTES, batch) // 2)


class LaneDriver:
    def __init__(
        self, context: ValidatorContext, chain: Chain, batch_store: BatchStore, peers: Peers
    ) -> None:
        self.batch_store = batch_store
        self.bounds = bounds_of(chain.genesis)
        self.machine = Lanes(context.lane_context, context.lane_suite, self, self.bounds)
        self.on_arrival: Callable[[Arrived], None] = lambda _: None
        """`Verifier.on_arrival`, which `Validator` puts here."""
        self.on_change: list[Callable[[], None]] = []
        """These wake the `Verifier`, the `Batcher` and the `Replica`, in any order."""
        self.mode = context.lane_suite.mode
        self._loads: dict[int, tuple[float, float]] = {}
        """Each author's recent bytes as of its last batch, and the time of that."""
        self.own: OwnLane[dict[bytes, bytes]] = OwnLane(self.machine, tuning.WINDOW_BYTES)
        """For each batch under way, it has the signer of each transaction, by its id."""
        self._progress = 0, -math.inf
        """The height that t + 1 peers have reached, and when this node first saw that."""
        self._barren: set[Label] = set()
        self._muted_until: dict[int, float] = {}
        self._party = Party(self.machine)
        self._chain = chain
        self._epoch = context.validator_set.number
        self._peers = peers
        self._max_wait = context.home.config.limits.max_wait_seconds
        self._opened: OrderedDict[tuple[int, ...], float] = OrderedDict()
        self._timers: list[tuple[float, int, Timer]] = []
        self._timer_numbers = count()
        self._timer_set = Wakeup()
        self.apply(self.machine.advance(chain.tip.height, self._cursors()))
        for label in batch_store.labels:
            self.apply(self.machine.holder.keep(label))

    def read(self, label: Label) -> bytes | None:
        return self.batch_store.read(label)

    def can_send(self, peer: int) -> bool:
        """Return whether `peer` can take a batch. One that is far behind will fetch the blocks."""
        near = self._peers[peer].has_reached(self._chain.tip.height - LINGER_HEIGHTS)
        return near and self._peers[peer].queued < self.bounds.quota // 2

    def is_worth_awaiting(self, author: int) -> bool:
        # A faulty author can trickle bytes. That earns it time only while blocks are made anyway.
        now, committee = trio.current_time(), self.machine.committee
        heights = sorted((peer.height or 0 for peer in self._peers.values()), reverse=True)
        if (height := min(heights[: committee.one_honest], default=0)) != self._progress[0]:
            self._progress = height, now
        if height <= self._chain.tip.height:
            return False
        lately, peer = now - 2 * self._wait_seconds(), self._peers.get(author)
        return peer is not None and min(peer.traffic.large_received_at, self._progress[1]) > lately

    def load(self, author: int) -> float:
        """Return the bytes that `author` has sent lately, or has under way if that is more."""
        return max(self._lately(author), self.machine.holder.bytes_under_way(author))

    def shares_vouches(self) -> bool:
        committee = self.machine.committee
        is_far = round_trip(self._peers, committee) >= tuning.FAR_SECONDS
        return is_far and committee.n <= tuning.OVERHEARING_NODES

    def has_work(self) -> bool:
        """Return whether a block is worth making."""
        return self.own.has_work(self._calls_for_block)

    def work(self) -> set[Label]:
        """Return the batches that could be ordered next, and call for a block."""
        return set(filter(self._calls_for_block, (e.label for e in self.machine.proposal())))

    def work_after(
        self, ordered: list[Entry], transactions: list[Transaction], first: int
    ) -> list[Entry]:
        """Return a proposal for after a block that is not committed yet, if that adds something."""
        moved = {entry.label.author: entry.label.position for entry in ordered}
        proposal, ids = self.machine.proposal(first, moved), {tx.id for tx in transactions}
        labels = filter(self.adds_something, (entry.label for entry in proposal))
        is_new = any(self.batch_store.fresh(label).keys() - ids for label in labels)
        return proposal if is_new else []

    def adds_something(self, label: Label) -> bool:
        """Return whether the batch is here, with a transaction that would enter the next block."""
        if label in self._barren or label not in self.batch_store:
            return False
        if any(map(self._chain.ledger.admission.may_enter, self.batch_store.fresh(label).values())):
            return True
        self._barren.add(label)
        return False

    def on_frame(self, peer: int, frame: frames.Lane) -> None:
        muted = trio.current_time() < self._muted_until.get(peer, -math.inf)
        if frame.epoch == self._epoch and not muted:
            self._perform(self._party.receive(peer, frame.data))

    def on_hello(self, peer: int) -> None:
        self.apply(self.machine.remind(peer, relinked=True))

    def apply(self, step: Step[Output]) -> None:
        self._perform(self._party.settle(step))

    def report(self, peer: int, fault: Fault | NodeFault) -> None:
        """Name a peer, and ignore its lane for a moment, as a lie can cost a pairing or a batch."""
        if peer in self._peers:
            self._peers[peer].report(fault)
            self._muted_until[peer] = trio.current_time() + tuning.MUTED_SECONDS

    def announce_change(self) -> None:
        for listener in self.on_change:
            listener()

    async def run_timers(self) -> None:
        while True:
            while self._timers and self._timers[0][0] <= trio.current_time():
                self._perform(self._party.fire(heapq.heappop(self._timers)[2]))
            await self._timer_set.wait(self._timers[0][0] if self._timers else None)

    def advance(self, block: Executed) -> None:
        """Move the lanes and the batch store past a committed block."""
        self._barren.clear()
        step = self.machine.advance(block.header.height, self._cursors())
        self.batch_store.advance(self.machine.standing, {tx.id for tx in block.transactions})
        self.apply(step)

    def _calls_for_block(self, label: Label) -> bool:
        # An own batch of a revoked key adds nothing, but fills the window until it is ordered.
        is_own = label.author == self.machine.me and bool(self.batch_store.fresh(label))
        return is_own or self.adds_something(label)

    def _cursors(self) -> Cursors:
        return facts.cursors(self.machine.committee, self._chain.store)

    def _perform(self, effects: Effects[Output]) -> None:
        for recipients, data in effects.packets:
            frame = frames.encode(frames.Lane(memoryview(data), self._epoch))
            for peer in recipients:
                self._peers[peer].send(frame)
        for peer, fault in effects.faults:
            self.report(peer, fault)
        for output in effects.outputs:
            match output:
                case Opened(path, label):
                    self._note_opened(path)
                    self._note_load(label)
                case Arrived():
                    self.on_arrival(output)
                case Dropped(label):
                    self.batch_store.drop(label)
        for timer in effects.timers:
            heapq.heappush(self._timers, (self._deadline(timer), next(self._timer_numbers), timer))
            self._timer_set.notify()
        self.announce_change()

    def _note_load(self, label: Label) -> None:
        self._loads[label.author] = self._lately(label.author) + label.size, trio.current_time()

    def _lately(self, author: int) -> float:
        size, since = self._loads.get(author, (0.0, -math.inf))
        return size * math.exp((since - trio.current_time()) / tuning.LOAD_SECONDS)

    def _note_opened(self, path: tuple[int, ...]) -> None:
        now = self._opened[path] = trio.current_time()
        while next(iter(self._opened.values())) < now - self._max_wait:
            self._opened.popitem(last=False)

    def _wait_seconds(self) -> float:
        return 2 * round_trip(self._peers, self.machine.committee) + tuning.LEAST_LANE_WAIT_SECONDS

    def _deadline(self, timer: Timer) -> float:
        """Return when a timer fires. A batch's last signers get as long again as the first took."""
        now, wait = trio.current_time(), self._wait_seconds()
        if timer.wait is Wait.GRACE:
            wait += now - self._opened.get(timer.path, now - self._max_wait)
        return now + min(wait, self._max_wait)

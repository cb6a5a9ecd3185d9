"""A validator with no ledger: the lanes and one engine a height, driven as a node drives them.

Its disk is a dict, and a block is the batches that were ordered. An outage loses what the lanes
hold in memory or have on the links, but spares the engines, because a node journals those.

A node that has committed a height serves the certified block to those who are behind. This
validator has no certificates, so it goes on running that height's engine instead.
"""

from collections import defaultdict, deque
from dataclasses import replace
from random import Random
from typing import Annotated, Any, NamedTuple

from msgspec import Meta

from bbext_chain.consensus.engine import ENGINE_OVERHEAD, Decision, EngineFactory, Proposal, Wanted
from bbext_chain.core import wire
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Message, Path, Send, Step, Timer, Wait
from bbext_chain.extension.suite import Mode, Suite
from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import INLINE_BYTES, PAYLOAD_BYTES, Entry, Label
from bbext_chain.lanes.holder import LEAST_COST
from bbext_chain.lanes.machine import Lanes
from bbext_chain.lanes.messages import Arrived, Ask, Bounds, Dropped, Ready
from bbext_chain.lanes.order import Order
from bbext_chain.lanes.own import OwnLane

LANES = 0
"""The child that holds the lanes. Child h is the engine of height h."""
MAX_HEIGHT = 500
WINDOW = 2
"""How many batches an honest author has under way, from sending to commit."""

_CLOCK = 1_700_000_000_000_000
# What a timer waits for, given as its `attempt`.
_WORK, _SYNC, _RELINK, _REMIND = range(-1, 3)
_CALL = 3
"""The timer `_CALL + h` follows a lone peer into height h.

A node follows such a peer more slowly each time. Here, schedules fire it only on an idle network.
"""


class Enter(Message, tag=0):
    height: Annotated[int, Meta(ge=1)]


class Hello(Message, tag=1):
    """The link is back, after this party's outage of that number."""

    outage: int


class Setup(NamedTuple):
    """What all validators of a run share. None has more than `outages` of them."""

    engine: EngineFactory
    bounds: Bounds
    outages: int = 0
    slow_disks: bool = False


class Work(NamedTuple):
    """An outage begins once the lanes have heard as many messages as one of `outages` says."""

    batches: tuple[bytes, ...]
    outages: frozenset[int] = frozenset()


class Block(NamedTuple):
    time: int
    batches: tuple[tuple[Label, bytes], ...]


class Validator(Machine[Work, Entry]):
    """Outputs each entry as it is ordered, and puts each block in `blocks` as it is committed."""

    messages = (Enter, Hello)

    def __init__(self, context: Context, suite: Suite, setup: Setup) -> None:
        super().__init__(context)
        self.suite = suite
        self.setup = setup
        self.random = Random(context.name + bytes([self.me]))
        self.blocks: list[Block] = []
        self.disk: dict[Label, bytes] = {}
        self.restarts = 0
        self.heard: defaultdict[PartyId, set[Label]] = defaultdict(set)
        self.inline: set[Label] = set()
        """The inline batches that the lanes have handed over and not yet dropped."""

        self._work = Work(())
        self._uncommitted: dict[bytes, None] = {}
        self._unsent: deque[bytes] = deque()
        self._unsynced: dict[Label, bytes] = {}
        self._slow_disk = setup.slow_disks and self.random.random() < 0.5
        self._messages = self._outages = self._streams = 0
        self._cut: set[PartyId] = set()
        self._greeted: defaultdict[PartyId, int] = defaultdict(int)

        self._entered: defaultdict[int, set[PartyId]] = defaultdict(set)
        self._mail: defaultdict[int, list[tuple[PartyId, Path, Any]]] = defaultdict(list)
        self._called: set[int] = set()
        self._proposed: set[int] = set()
        self._decisions: dict[int, Decision] = {}
        self._order: Order | None = None
        self._fetched: dict[Label, bytes] = {}
        self._start_lanes()

    @property
    def is_waiting(self) -> bool:
        return bool(self._uncommitted) or self.lanes.holder.is_asking

    def read(self, label: Label) -> bytes | None:
        return self.disk.get(label, self._unsynced.get(label))

    def can_send(self, peer: PartyId) -> bool:
        return peer not in self._cut

    def input(self, value: Work) -> Step[Entry]:
        self._work = value
        self._uncommitted = dict.fromkeys(value.batches)
        self._unsent.extend(value.batches)
        untimely = Step.timer(Wait.PATIENCE, None, _REMIND) if value.batches else NOTHING
        return untimely + self._progress()

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[Entry]:
        if path == (LANES,):
            step = self._on_lanes_packet(peer, body)
        elif path and len(self.blocks) < path[0] <= MAX_HEIGHT and path[0] not in self.children:
            self._mail[path[0]].append((peer, path, body))
            return NOTHING
        else:
            step = super().route(peer, path, body)
            if path and len(self._decisions) == len(self.blocks):
                return step
        return step + self._progress()

    def on_message(self, peer: PartyId, message: Enter | Hello) -> Step[Entry]:
        if isinstance(message, Enter):
            entered = self._entered[message.height]
            entered.add(peer)
            if len(entered) >= self.committee.one_honest:
                self._called.add(message.height)
            elif message.height not in self.children:
                return Step.timer(Wait.PATIENCE, None, _CALL + message.height)
        elif self._greeted[peer] < message.outage <= self.setup.outages:
            self._greeted[peer] = message.outage
            return self.apply(self.lanes.remind(peer, relinked=True))
        return NOTHING

    def expire(self, timer: Timer) -> Step[Entry]:
        if timer.attempt == _WORK:
            return self._propose_once(*timer.path) + self._progress()
        if timer.path[:1] != (LANES,):
            return super().expire(timer) + self._progress()
        if timer.path[1] != self.restarts:
            return NOTHING
        return self.apply(self.lanes.expire(timer._replace(path=timer.path[2:]))) + self._progress()

    def on_timer(self, timer: Timer) -> Step[Entry]:
        if timer.attempt >= _CALL:
            self._called.add(timer.attempt - _CALL)
            return NOTHING
        if timer.attempt == _SYNC:
            return self._sync()
        return self._relink() if timer.attempt == _RELINK else self.remind()

    def on_output(self, key: int, output: Any) -> Step[Entry]:
        match output:
            case Wanted():
                # The work that has woken the others is probably on its way here.
                return Step(timers=(Timer(Wait.LEADER, path=(key,), attempt=_WORK),))
            case Decision():
                self._decisions[key] = output
            case Arrived(label, _, True):
                self.inline.add(label)
            case Arrived(label, batch):
                return self._store(label, batch)
            case Dropped(label):
                self.inline.discard(label)
                self.disk.pop(label, None)
        return NOTHING

    def remind(self) -> Step[Entry]:
        if not self.is_waiting:
            return NOTHING
        self.own.note_stuck()
        peers = filter(self.can_send, self.context.others)
        step = sum((self.apply(self.lanes.remind(peer)) for peer in peers), NOTHING)
        return step + self._progress()

    def fetch(self, block: Block) -> Step[Entry]:
        """Take the batches of the next block from a peer that has committed it."""
        self._fetched = dict(block.batches)
        return self._progress()

    def apply(self, step: Step[Any]) -> Step[Entry]:
        """Absorb a step of the lanes. Their timers end with a restart."""
        if step is NOTHING:
            return step
        sends = step.sends
        if self._cut:
            everyone = self.committee.members
            sends = tuple(
                Send(tuple(filter(self.can_send, everyone if to is None else to)), message)
                for to, message, _ in sends
            )
        timers = tuple(t._replace(path=(self.restarts, *t.path)) for t in step.timers)
        return self.absorb(LANES, Step(sends, timers, step.outputs, step.faults))

    def on_lanes_message(self, peer: PartyId, label: Label, message: Message) -> Step[Entry]:
        return self.apply(self.lanes.route(peer, (), message))

    def send(self, batch: bytes) -> Step[Entry]:
        """A node picks the way by a batch's size. Here short ones go every way."""
        author, mode = self.lanes.author, self.suite.mode
        chance = self.random.random() if len(batch) <= INLINE_BYTES else 1
        inline = chance < 0.2
        if inline:
            label, step = author.send_inline(batch, len(self.blocks))
        else:
            mode = Mode.WHOLE if mode is Mode.RELAY and chance < 0.3 else mode
            label, step = author.send(batch, len(self.blocks), mode)
        self.own.under_way[label] = batch
        return self.apply(step) + (NOTHING if inline else self._store(label, batch))

    def propose(self, height: int) -> Proposal:
        due = self.lanes.proposal(height % self.committee.n) if height > len(self.blocks) else []
        return Proposal(_CLOCK + 1000 * height + self.me, entries.pack_payload(due))

    def _start_lanes(self) -> None:
        self.lanes = Lanes(self.context.child(LANES), self.suite, self, self.setup.bounds)
        self.children[LANES] = self.lanes
        window = WINDOW * max(self.setup.bounds.batch, LEAST_COST)
        self.own: OwnLane[bytes] = OwnLane(self.lanes, window)
        self._begin_stream()

    def _begin_stream(self) -> None:
        self._streams += 1
        self.own.begin_stream(self._streams)
        self._unsent = deque(self._uncommitted)

    def _on_lanes_packet(self, peer: PartyId, body: Message | wire.Raw) -> Step[Entry]:
        if peer in self._cut:
            return NOTHING
        message: Any = body if isinstance(body, Message) else wire.decode(Lanes.messages, body)
        if message is None:
            return Step.fault(peer, Fault.MALFORMED)
        label = message.entry.label if isinstance(message, Ready | Ask) else message.label
        self.heard[label.author].add(label)
        step = self.on_lanes_message(peer, label, message)
        self._messages += peer != self.me
        due = peer != self.me and self._messages in self._work.outages
        return step + self._begin_outage() if due else step

    def _store(self, label: Label, batch: bytes) -> Step[Entry]:
        self._unsynced[label] = batch
        return Step.timer(Wait.PATIENCE, None, _SYNC) if self._slow_disk else self._sync()

    def _sync(self) -> Step[Entry]:
        synced, self._unsynced = self._unsynced, {}
        self.disk |= synced
        return sum((self.apply(self.lanes.holder.keep(label)) for label in synced), NOTHING)

    def _begin_outage(self) -> Step[Entry]:
        """Some links break, or the party restarts with what is on its disk."""
        self._outages += 1
        step, others = Step.timer(Wait.PATIENCE, None, _RELINK), self.context.others
        if self.random.random() < 0.5:
            self._cut.update(self.random.sample(others, self.random.randint(1, len(others))))
            return step
        self._cut.update(others)
        self.restarts += 1
        self._unsynced.clear()
        self.inline.clear()
        cursors = self.lanes.cursors
        self._start_lanes()
        step += self.apply(self.lanes.advance(len(self.blocks), cursors))
        for label in list(self.disk):
            step += self.apply(self.lanes.holder.keep(label))
        return step + self.apply(self.lanes.collect(self._order)) if self._order else step

    def _relink(self) -> Step[Entry]:
        peers, self._cut = sorted(self._cut), set()
        reminders = (self.apply(self.lanes.remind(peer, relinked=True)) for peer in peers)
        return sum(reminders, Step.send(peers, Hello(self._outages)))

    def _progress(self) -> Step[Entry]:
        step = NOTHING
        while True:
            while self._unsent and self.own.has_room(len(self._unsent[0])):
                step += self.send(self._unsent.popleft())
            self.lanes.repair_budget.has_backlog = bool(self._unsent)
            height = len(self.blocks) + 1
            step += self._take_part(height)
            if self._order is None and height in self._decisions:
                step += self._collect(self._decisions[height])
            if self._order is None or (batches := self._batches_of(self._order)) is None:
                return step
            step += self._commit(Block(self._decisions[height].time, batches), self._order)

    def _take_part(self, height: int) -> Step[Entry]:
        if height in self._proposed or height > MAX_HEIGHT:
            return NOTHING
        step, has_work = NOTHING, self.own.has_work(self._adds_something)
        if (has_work or height in self._called) and height not in self.children:
            step = self._open(height)
        return step + self._propose_once(height) if has_work else step

    def _propose_once(self, height: int) -> Step[Entry]:
        if height in self._proposed:
            return NOTHING
        self._proposed.add(height)
        return self.absorb(height, self.children[height].input(self.propose(height)))

    def _adds_something(self, label: Label) -> bool:
        """As in a node, only a batch that is here can call for a block."""
        return label.size > 0 and (label in self.disk or label in self.inline)

    def _open(self, height: int) -> Step[Entry]:
        mode = Mode.WHOLE if self.suite.mode is Mode.RELAY else self.suite.mode
        suite = replace(self.suite, mode=mode, max_value=PAYLOAD_BYTES + ENGINE_OVERHEAD)
        self.children[height] = self.setup.engine(self.context.child(height), suite, height)
        step = Step.send(self.context.others, Enter(height))
        for packet in self._mail.pop(height, ()):
            step += super().route(*packet)
        return step

    def _collect(self, decision: Decision) -> Step[Entry]:
        proposals = [(p, entries.unpack_payload(payload) or []) for p, payload in decision.payloads]
        self._order, judged = self.lanes.order(proposals)
        ordered = Step(outputs=tuple(self._order.entries), faults=judged.faults)
        return ordered + self.apply(self.lanes.collect(self._order))

    def _batches_of(self, order: Order) -> tuple[tuple[Label, bytes], ...] | None:
        batches = []
        for entry in order.entries:
            batch = entry.inline
            if batch is None:
                batch = self.disk.get(entry.label, self._fetched.get(entry.label))
            if batch is None:
                return None
            batches.append((entry.label, batch))
        return tuple(batches)

    def _commit(self, block: Block, order: Order) -> Step[Entry]:
        self.blocks.append(block)
        self._order = None
        for label, batch in block.batches:
            if label.author == self.me and batch in self._uncommitted:
                del self._uncommitted[batch]
                if batch in self._unsent:
                    self._unsent.remove(batch)
        cursors = {**self.lanes.cursors, **order.moved}
        step = self.apply(self.lanes.advance(len(self.blocks), cursors))
        if self.own.settle(self._uncommitted.__contains__):
            self._begin_stream()
        return step

"""Faults in what a validator proposes: as a leader, or in `acs` as one of all."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

from bbext_chain.consensus import fast, leader, timestamps
from bbext_chain.consensus.engine import Decision, Engine, Proposal, Wanted
from bbext_chain.core import wire
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.party import Effects, Party
from bbext_chain.core.step import Message, Path, Send, Step, Timer
from bbext_chain.extension.suite import Suite
from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import Label
from bbext_chain.ledger import rules
from bbext_chain.ledger.transaction import pack_batch
from bbext_lab.chaos.traitor.trait import Trait, context_of
from bbext_node import frames
from bbext_node.home.folder import NodeHome
from bbext_node.node import Node
from bbext_node.peers import answer_seconds

_LATE_PACES = 1.7
"""With the way there, this is a little less than the others wait for a leader."""

Output = Wanted | Decision
Faces = list[tuple[bytes, set[PartyId]]]
"""Transactions to propose, each with the peers that are to see it."""


def is_proposal(node: Node, frame: frames.Frame) -> bool:
    """Whether `frame` helps to spread this node's proposal, under a built-in engine."""
    if not isinstance(frame, frames.Packet) or not (envelope := wire.split(frame.data)):
        return False
    (path, body), home = envelope, node.home
    engine = home.genesis.engine
    if engine == "fast" and path[0] == fast.FALLBACK:
        path, engine = path[1:], "acs"
    if engine != "fast" and node.chain.ledger.rules >= rules.TRUE_TIME:
        # The engine runs as the only child of `Timestamped`, whose stamps have the empty path.
        path = path[1:]
    if engine == "acs":
        return path[:1] == (2 * context_of(home).me,)
    committee, me = home.genesis.committee, context_of(home).me
    if engine == "fast":
        has_clock = node.chain.ledger.rules >= rules.TRUE_TIME
        attempt = fast.stages_of(committee, has_clock).index(path[0])
        leads = fast.leader_of(committee, has_clock, frame.height, attempt) == me
        return leads and len(path) == 1 and wire.decode((fast.Propose, fast.Copy), body) is not None
    if not path or (frame.height + path[0]) % committee.n != me:
        return False
    return path[1:2] != (leader.AGREEMENT,)


class Twins(Machine[Proposal, Output]):
    """Engines under one name. All hear everything; each has its own proposal and audience."""

    def __init__(self, home: NodeHome, make: Callable[[], Engine], faces: Faces) -> None:
        self._twins = [Party(make()) for _ in faces]
        super().__init__(self._twins[0].machine.context)
        self._home = home
        self._faces = faces

    def input(self, value: Proposal) -> Step[Output]:
        return self._each(lambda i, twin: twin.input(self._proposal(i, value.time + i)))

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[Output]:
        data = wire.encode(path, cast(Message, body))
        return self._each(lambda _, twin: twin.receive(peer, data))

    def expire(self, timer: Timer) -> Step[Output]:
        twin = timer.path[0]
        return self._lift(twin, self._twins[twin].fire(timer._replace(path=timer.path[1:])))

    def _proposal(self, twin: int, time: int) -> Proposal:
        """It opens a stream, numbered by the clock, and so is always due."""
        batch, context = pack_batch([self._faces[twin][0]]), context_of(self._home).lane_context
        label = Label(self.me, time, 0, 0, len(batch), entries.inline_commitment(batch))
        signature = {self.me: entries.sign(context, label, inline=True)}
        entry = entries.make_entry(context, label, signature, batch)
        return Proposal(time, entries.pack_payload([entry]))

    def _each(self, act: Callable[[int, Party[Proposal, Output]], Effects[Any]]) -> Step[Output]:
        return sum((self._lift(i, act(i, twin)) for i, twin in enumerate(self._twins)), Step())

    def _lift(self, twin: int, effects: Effects[Any]) -> Step[Output]:
        sends = []
        for recipients, data in effects.packets:
            to = tuple(peer for peer in recipients if peer in self._faces[twin][1])
            if to and (envelope := wire.split(data)):
                sends.append(Send(to, cast(Message, envelope[1]), envelope[0]))
        timers = tuple(timer._replace(path=(twin, *timer.path)) for timer in effects.timers)
        return Step(tuple(sends), timers, () if twin else tuple(effects.outputs))


def proposing(home: NodeHome, faces: Callable[[int], Faces]) -> NodeHome:
    """`home` with an engine that proposes what `faces` gives for the height, and nothing else."""

    def engine(context: Context, suite: Suite, height: int) -> Engine:
        make = partial(timestamps.build_engine, home.engine, context, suite, height)
        return Twins(home, make, faces(height))

    # Each twin gathers its own timestamps, so the node must not wrap them again.
    engine.reads_clock = True  # type: ignore[attr-defined]
    return replace(home, engine=engine)


class NeverProposes(Trait):
    def filter(self, peer: int, frame: frames.Frame) -> frames.Frame | None:
        return None if is_proposal(self.traitor.node, frame) else frame


class ProposesJustInTime(Trait):
    def delay(self, frame: frames.Frame) -> float:
        node = self.traitor.node
        if not is_proposal(node, frame):
            return 0
        return _LATE_PACES * answer_seconds(node.peers, node.home.genesis.committee)


class Censors(Trait):
    """Its proposal is valid and on time, and holds no other author's entry."""

    def corrupt(self, home: NodeHome) -> NodeHome:
        everyone = set(context_of(home).lane_context.others)
        return proposing(home, lambda _: [(self.traitor.write(99).raw, everyone)])

"""The `leader` engine: one rotating leader proposes, and the BA extension confirms.

In a round the leader broadcasts its proposal with the RB extension. Each node puts it into the BA
extension if it is valid, or else nothing, as it does after a timeout. Any result but a proposal
starts the next leader's round, and the lost proposal is dropped. Decisions come from agreement
alone, so they are safe under any timing; a round succeeds once an honest leader's proposal beats
the timeouts.

A node opens the height by sending its signed clock, which wakes the others. A proposal carries a
quorum of these clocks, so the leader cannot set the block's time. A leader with nothing to propose
passes, until every node has had a turn.
"""

from typing import Annotated, Any

import msgspec

from bbext_chain.consensus.engine import MAX_TIME, Decision, Proposal, Wanted, agreed_time
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.rounds import Reached, Rounds
from bbext_chain.core.step import NOTHING, Fault, Message, Step, Timer, Wait
from bbext_chain.core.wire import UNDECODABLE, Short
from bbext_chain.extension.async_ba import ByzantineAgreement
from bbext_chain.extension.async_rb import ReliableBroadcast
from bbext_chain.extension.blocks import Encoded
from bbext_chain.extension.suite import Suite

BROADCAST, AGREEMENT = 0, 1

Output = Wanted | Decision


class Clock(Message, tag=0):
    time: Annotated[int, msgspec.Meta(ge=0, le=MAX_TIME)]
    signature: Short


class Pass(Message, tag=0):
    pass


class Stamped(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    """What a leader broadcasts."""

    clocks: dict[PartyId, Clock]
    payload: bytes


class Clocks:
    """The signed clocks of one height."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.verified: dict[PartyId, Clock] = {}

    def is_signed(self, node: PartyId, clock: Clock) -> bool:
        return self.verified.get(node) == clock or self._context.keys.verify(
            node, self._context.name, _clock_statement(clock.time), clock.signature
        )

    def read(self, leader: PartyId, proposal: bytes) -> Decision | None:
        """What a proposal decides, or None if it lacks a quorum of clocks."""
        try:
            stamped = msgspec.msgpack.decode(proposal, type=Stamped)
        except UNDECODABLE:
            return None
        clocks = stamped.clocks
        if len(clocks) < self._context.committee.quorum:
            return None
        if not all(map(self.is_signed, clocks, clocks.values())):
            return None
        time = agreed_time(clock.time for clock in clocks.values())
        return Decision(time, ((leader, stamped.payload),))


class LeaderRound(Machine[None, Decision | None]):
    """Outputs None if the round is lost. In its agreement, the empty value is "nothing came"."""

    messages = (Pass,)

    def __init__(
        self, context: Context, suite: Suite, leader: PartyId, attempt: int, clocks: Clocks
    ) -> None:
        super().__init__(context)
        self.leader = leader
        self._attempt = attempt
        self._clocks = clocks
        self.children[BROADCAST] = ReliableBroadcast(context.child(BROADCAST), suite, leader)
        self.children[AGREEMENT] = ByzantineAgreement(context.child(AGREEMENT), suite)
        self._passed = self._voted = False

    def input(self, value: None) -> Step[Decision | None]:
        return NOTHING if self._voted else Step.timer(Wait.LEADER, self.leader, self._attempt)

    def lead(self, proposal: bytes | None) -> Step[Decision | None]:
        if proposal is None:
            return Step.broadcast(Pass())
        return self.absorb(BROADCAST, self.children[BROADCAST].input(proposal))

    def on_message(self, peer: PartyId, message: Pass) -> Step[Decision | None]:
        if peer != self.leader:
            return Step.fault(peer, Fault.NOT_THE_SENDER)
        if self._passed:
            return Step.fault(peer, Fault.REPEATED)
        self._passed = True
        return self._vote(b"")

    def on_timer(self, timer: Timer) -> Step[Decision | None]:
        return self._vote(b"")

    def on_output(self, key: int, output: bytes | None) -> Step[Decision | None]:
        decision = self._clocks.read(self.leader, output) if output else None
        if key == AGREEMENT:
            if decision is None:
                self.retire(BROADCAST)
            return Step.output(decision)
        if decision is None:
            return Step.fault(self.leader, Fault.BAD_PROPOSAL) + self._vote(b"")
        broadcast = self.children[BROADCAST]
        assert isinstance(broadcast, ReliableBroadcast)
        return self._vote(broadcast.held)

    def _vote(self, value: Encoded | bytes | None) -> Step[Decision | None]:
        if self._voted:
            return NOTHING
        self._voted = True
        return self.absorb(AGREEMENT, self.children[AGREEMENT].input(value))


class RotatingLeader(Rounds[Proposal, Output]):
    messages = (Clock, Reached)
    window = 1

    def __init__(self, context: Context, suite: Suite, height: int) -> None:
        super().__init__(context)
        self.committee.require_faults_below(3)
        self._suite = suite
        self._height = height
        self._payload: bytes | None = None
        self._heard: set[PartyId] = set()
        self._clocks = Clocks(context)
        self._results: dict[int, Decision | None] = {}
        self._entered = self._led = -1
        self._awake = False

    def make_round(self, number: int) -> LeaderRound:
        leader = (self._height + number) % self.committee.n
        return LeaderRound(self.context.child(number), self._suite, leader, number, self._clocks)

    def input(self, value: Proposal) -> Step[Output]:
        self._awake = True
        self._payload = value.payload
        signature = self.context.keys.sign(self.context.name, _clock_statement(value.time))
        return Step.broadcast(Clock(value.time, signature))

    def on_message(self, peer: PartyId, message: Any) -> Step[Output]:
        if not isinstance(message, Clock):
            return super().on_message(peer, message)
        if peer in self._heard:
            return Step.fault(peer, Fault.REPEATED)
        self._heard.add(peer)
        if not self._clocks.is_signed(peer, message):
            return Step.fault(peer, Fault.BAD_SIGNATURE)
        self._clocks.verified[peer] = message
        if not self._awake:
            self._awake = True
            return Step.output(Wanted())
        return self._take_part()

    def on_output(self, key: int, output: Decision | None) -> Step[Output]:
        self._results[key] = output
        step = NOTHING
        while self.round in self._results:
            if decision := self._results.pop(self.round):
                return step + Step.output(decision) + self._take_part()
            self.withdraw((self.round, BROADCAST))
            step += self.advance()
        return step + self._take_part()

    def _take_part(self) -> Step[Output]:
        """Set the timer of each round up to this one, and lead this one if it is ours.

        A round can end before this node votes in it, and others may still need that vote. Timers
        wait for a quorum of clocks, since no leader can propose before that.
        """
        if self._payload is None or len(self._clocks.verified) < self.committee.quorum:
            return NOTHING
        step = NOTHING
        while self._entered < self.round:
            self._entered += 1
            step += self.absorb(self._entered, self.round_at(self._entered).input(None))
        number, current = self.round, self.round_at(self.round)
        assert isinstance(current, LeaderRound)
        if current.leader == self.me and self._led < number:
            self._led = number
            passing = not self._payload and number < self.committee.n
            stamped = msgspec.msgpack.encode(Stamped(self._clocks.verified, self._payload))
            step += self.absorb(number, current.lead(None if passing else stamped))
        return step


def _clock_statement(time: int) -> bytes:
    return b"clock" + time.to_bytes(8)

"""The `leader` engine: one rotating leader proposes, and the BA extension confirms.

In a round the leader broadcasts its proposal with the RB extension. Each node puts what it got
into the BA extension, or nothing after a timeout. Any result but a valid proposal starts the next
leader's round. Decisions come from agreement alone, so they are safe under any timing; a round
succeeds once an honest leader's proposal beats the timeouts.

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


class LeaderRound(Machine[None, bytes | None]):
    """Outputs what was agreed; the empty value stands for "nothing came"."""

    messages = (Pass,)

    def __init__(self, context: Context, suite: Suite, leader: PartyId, attempt: int) -> None:
        super().__init__(context)
        self.leader = leader
        self._attempt = attempt
        self._broadcast = ReliableBroadcast(context.child(BROADCAST), suite, leader)
        self.children[BROADCAST] = self._broadcast
        self.children[AGREEMENT] = ByzantineAgreement(context.child(AGREEMENT), suite)
        self._passed = self._voted = False

    def input(self, value: None) -> Step[bytes | None]:
        return NOTHING if self._voted else Step.timer(Wait.LEADER, self.leader, self._attempt)

    def lead(self, proposal: bytes | None) -> Step[bytes | None]:
        if proposal is None:
            return Step.broadcast(Pass())
        return self.absorb(BROADCAST, self._broadcast.input(proposal))

    def on_message(self, peer: PartyId, message: Pass) -> Step[bytes | None]:
        if peer != self.leader:
            return Step.fault(peer, Fault.NOT_THE_SENDER)
        if self._passed:
            return Step.fault(peer, Fault.REPEATED)
        self._passed = True
        return self._vote(b"")

    def on_timer(self, timer: Timer) -> Step[bytes | None]:
        return self._vote(b"")

    def on_output(self, key: int, output: bytes | None) -> Step[bytes | None]:
        return Step.output(output) if key == AGREEMENT else self._vote(self._broadcast.held)

    def _vote(self, value: Encoded | bytes | None) -> Step[bytes | None]:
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
        self._clocks: dict[PartyId, Clock] = {}
        self._results: dict[int, bytes | None] = {}
        self._entered = self._led = -1
        self._awake = self._decided = False

    def make_round(self, number: int) -> LeaderRound:
        leader = (self._height + number) % self.committee.n
        return LeaderRound(self.context.child(number), self._suite, leader, number)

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
        if not self._is_signed(peer, message):
            return Step.fault(peer, Fault.BAD_SIGNATURE)
        self._clocks[peer] = message
        if not self._awake:
            self._awake = True
            return Step.output(Wanted())
        return self._take_part()

    def on_output(self, key: int, output: bytes | None) -> Step[Output]:
        self._results[key] = output
        step = NOTHING
        while not self._decided and self.round in self._results:
            agreed = self._results.pop(self.round)
            leader = (self._height + self.round) % self.committee.n
            decision = self._open(leader, agreed) if agreed else None
            if decision is not None:
                self._decided = True
                return step + Step.output(decision)
            if agreed:
                step += Step.fault(leader, Fault.BAD_PROPOSAL)
            step += self.advance()
        return step + self._take_part()

    def _take_part(self) -> Step[Output]:
        """Set the timer of each round up to this one, and lead this one if it is ours.

        A round can end before this node votes in it, and others may still need that vote. Timers
        wait for a quorum of clocks, since no leader can propose before that.
        """
        if self._payload is None or len(self._clocks) < self.committee.quorum:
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
            stamped = msgspec.msgpack.encode(Stamped(self._clocks, self._payload))
            step += self.absorb(number, current.lead(None if passing else stamped))
        return step

    def _open(self, leader: PartyId, agreed: bytes) -> Decision | None:
        try:
            stamped = msgspec.msgpack.decode(agreed, type=Stamped)
        except UNDECODABLE:
            return None
        clocks = stamped.clocks
        if len(clocks) < self.committee.quorum or not all(
            map(self._is_signed, clocks, clocks.values())
        ):
            return None
        time = agreed_time(clock.time for clock in clocks.values())
        return Decision(time, ((leader, stamped.payload),))

    def _is_signed(self, node: PartyId, clock: Clock) -> bool:
        return self._clocks.get(node) == clock or self.context.keys.verify(
            node, self.context.name, _clock_statement(clock.time), clock.signature
        )


def _clock_statement(time: int) -> bytes:
    return b"clock" + time.to_bytes(8)

"""The `fast` engine: two rotating leaders have an attempt each, and `acs` is the fallback.

In an attempt, the leader sends its proposal whole, and a `Ballot` chooses its digest or nothing.
The first attempt that chooses a digest decides the height. If neither does, `acs` decides it.
Every attempt ends, and alike at all honest nodes, so the engine is safe and live under any timing.

A node votes for a proposal only if its time is close to the node's own. A chosen digest had an
honest vote, so the block's time is close to an honest clock, and an honest node holds the proposal.
A leader with nothing to propose loses its attempt at once, which leaves the height to those who do.

If the context has a clock, the leader dates its proposal as it sends it, and a voter reads the time
only once it holds the proposal. So no block is dated long before its content existed, however long
the height has been open, and `acs` gets timestamp certificates to the same end. With no clock, as
under rules 1 and 2, the time of a node's input serves for the whole height.

The engine is meant for short payloads. A digest is a plain hash, which keeps coding and the
accumulator off the usual path, and a node that lacks the chosen proposal gets whole copies.
"""

from hashlib import sha256
from typing import Annotated, Any

from msgspec import Meta

from bbext_chain.consensus.acs import CommonSubset
from bbext_chain.consensus.ballot import BLANK, Ballot
from bbext_chain.consensus.engine import MAX_TIME, Decision, Proposal, Wanted
from bbext_chain.consensus.timestamps import build_engine
from bbext_chain.core import wire
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Message, Path, Step, Timer, Wait
from bbext_chain.extension.suite import Suite

MAX_SKEW = 2_000_000
"""How far a leader's time may be from a voter's, in microseconds."""

FIRST, SECOND, FALLBACK = 0, 1, 2
BALLOT = 0

Output = Wanted | Decision


class Wake(Message, tag=0):
    """Tells the leader that the attempt has begun."""


class Propose(Message, tag=1):
    time: Annotated[int, Meta(ge=0, le=MAX_TIME)]
    payload: bytes

    @property
    def digest(self) -> bytes:
        return sha256(self.time.to_bytes(8) + self.payload).digest()


class Ask(Message, tag=2):
    """Asks for the proposal that the recipient voted for."""


class Copy(Propose, tag=3):
    pass


class Attempt(Machine[Proposal, Decision | None]):
    """Outputs None if the attempt is lost."""

    messages = (Wake, Propose, Ask, Copy)

    def __init__(self, context: Context, suite: Suite, leader: PartyId, number: int) -> None:
        super().__init__(context)
        self._ballot = self.children[BALLOT] = Ballot(context.child(BALLOT), suite.short_agreement)
        self._max_payload = suite.max_value
        self._leader = leader
        self._number = number
        self._input_time: int | None = None
        self._received: set[tuple[PartyId, type[Message]]] = set()
        self._proposed: bytes | None = None
        self._held: dict[bytes, Propose] = {}
        self._asked: set[PartyId] = set()
        self._served: set[PartyId] = set()
        self._ended = False

    @property
    def doubted(self) -> bool:
        """Whether the attempt is lost, or this node has voted for that."""
        return BLANK in (self._ballot.own, self._ballot.result)

    def input(self, value: Proposal) -> Step[Decision | None]:
        self._input_time = value.time
        if self.me == self._leader:
            return Step.broadcast(Propose(self._now(), value.payload))
        if self._proposed is not None:
            return self._judge()
        wake = Step.send((self._leader,), Wake())
        return wake + Step.timer(Wait.LEADER, self._leader, self._number)

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[Decision | None]:
        return super().route(peer, path, body) + self._try_end()

    def expire(self, timer: Timer) -> Step[Decision | None]:
        return super().expire(timer) + self._try_end()

    def on_message(self, peer: PartyId, message: Wake | Propose | Ask) -> Step[Decision | None]:
        if (peer, type(message)) in self._received:
            return Step.fault(peer, Fault.REPEATED)
        self._received.add((peer, type(message)))
        if isinstance(message, Wake):
            return NOTHING
        if isinstance(message, Ask):
            return self._serve({peer})
        if len(message.payload) > self._max_payload:
            return Step.fault(peer, Fault.OVERSIZED)
        if isinstance(message, Copy):
            self._held.setdefault(message.digest, message)
            return NOTHING
        if peer != self._leader:
            return Step.fault(peer, Fault.NOT_THE_SENDER)
        self._proposed = message.digest
        self._held[self._proposed] = message
        return self._judge()

    def on_timer(self, timer: Timer) -> Step[Decision | None]:
        return self._vote(BLANK)

    def close(self) -> Step[Decision | None]:
        own = self._ballot.own or BLANK
        holders = self._ballot.votes.voters.get(own, set())
        return self._serve(set(self.context.others) - holders) + super().close()

    def _now(self) -> int:
        assert self._input_time is not None
        return self.context.clock.read() if self.context.clock else self._input_time

    def _judge(self) -> Step[Decision | None]:
        if self._input_time is None or self._proposed is None:
            return NOTHING
        proposal = self._held[self._proposed]
        acceptable = proposal.payload and abs(proposal.time - self._now()) <= MAX_SKEW
        return self._vote(self._proposed if acceptable else BLANK)

    def _vote(self, digest: bytes) -> Step[Decision | None]:
        if self._ballot.own is not None:
            return NOTHING
        askers = {peer for peer, kind in self._received if kind is Ask}
        return self.absorb(BALLOT, self._ballot.input(digest)) + self._serve(askers)

    def _serve(self, peers: set[PartyId]) -> Step[Decision | None]:
        if not self._ballot.own:
            return NOTHING
        proposal, due = self._held[self._ballot.own], sorted(peers - self._served)
        self._served |= peers
        return Step.send(due, Copy(proposal.time, proposal.payload))

    def _try_end(self) -> Step[Decision | None]:
        chosen = self._ballot.result
        if chosen is None or self._ended:
            return NOTHING
        if chosen != BLANK and chosen not in self._held:
            return self._ask_for(chosen)
        self._ended = True
        if chosen == BLANK:
            return Step.output(None)
        proposal = self._held[chosen]
        return Step.output(Decision(proposal.time, ((self._leader, proposal.payload),)))

    def _ask_for(self, digest: bytes) -> Step[Decision | None]:
        """Ask for the proposal from the first t + 1 who vote for it, of whom one is honest."""
        voters = sorted(self._ballot.votes.voters.get(digest, set()) - self._asked)
        due = voters[: self.committee.one_honest - len(self._asked)]
        self._asked.update(due)
        return Step.send(due, Ask())


class FastPath(Machine[Proposal, Output]):
    """Children 0 and 1 are the attempts, and child 2 is `acs`. Each is built when first needed."""

    reads_clock = True

    def __init__(self, context: Context, suite: Suite, height: int) -> None:
        super().__init__(context)
        self.committee.require_faults_below(3)
        self._suite = suite
        self._height = height
        self._proposal: Proposal | None = None
        self._started: set[int] = set()
        self._results: dict[int, Decision | None] = {}
        self._awake = self._decided = False

    def input(self, value: Proposal) -> Step[Output]:
        self._awake = True
        self._proposal = value
        return self._take_part()

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[Output]:
        if path and path[0] <= FALLBACK:
            self._child(path[0])
        step = super().route(peer, path, body)
        if not self._awake and not step.faults:
            self._awake = True
            step = Step.output(Wanted()) + step
        return step + self._take_part()

    def expire(self, timer: Timer) -> Step[Output]:
        return super().expire(timer) + self._take_part()

    def on_output(self, key: int, output: Output | None) -> Step[Output]:
        if isinstance(output, Wanted) or self._decided:
            return NOTHING
        self._results[key] = output
        for stage in (FIRST, SECOND, FALLBACK):
            if stage not in self._results:
                break
            if decision := self._results[stage]:
                self._decided = True
                # Every honest node will decide in this stage, so none needs a later one.
                for later in range(stage + 1, FALLBACK + 1):
                    self.retire(later)
                return Step.output(decision)
        return NOTHING

    def _take_part(self) -> Step[Output]:
        """Give this node's proposal to each stage that is due.

        The second attempt may run beside the first, since its result counts only after that one's.
        """
        if self._proposal is None:
            return NOTHING
        step = self._start(FIRST, self._proposal)
        first = self.children[FIRST]
        assert isinstance(first, Attempt)
        if first.doubted or SECOND in self.children:
            step += self._start(SECOND, self._proposal)
        if all(self._results.get(stage, True) is None for stage in (FIRST, SECOND)):
            step += self._start(FALLBACK, self._proposal)
        return step

    def _start(self, stage: int, proposal: Proposal) -> Step[Output]:
        if stage in self._started:
            return NOTHING
        self._started.add(stage)
        return self.absorb(stage, self._child(stage).input(proposal))

    def _child(self, stage: int) -> Machine[Proposal, Any]:
        if stage not in self.children:
            context, leader = self.context.child(stage), (self._height + stage) % self.committee.n
            self.children[stage] = (
                build_engine(CommonSubset, context, self._suite, self._height)
                if stage == FALLBACK
                else Attempt(context, self._suite, leader, stage)
            )
        return self.children[stage]

"""The `fast` engine: a few leaders have an attempt each, and `acs` is the fallback.

In an attempt, the leader sends its proposal whole, and a `Ballot` chooses its digest or nothing.
The first attempt that chooses a digest decides the height. If none does, `acs` decides it.

Safety. Every honest node has the same list of leaders, which depends only on n and the height. Each
attempt ends alike at all of them, and its result counts only once all earlier ones are lost. So it
does not matter how many attempts there are, when each starts, or why a node votes as it does.

Liveness. A node joins an attempt at the latest when all earlier ones are lost, and votes in it at
the latest when its timer fires. So every attempt ends under any timing, and so does `acs`.

Cost. An attempt takes O(n²) messages and `acs` O(n³). An honest leader after the first wins if it
is heard in time, whatever it proposes and however the faulty vote. There are t + 1 of those, or in
a large committee enough, drawn anew for each height, that they are hardly ever all faulty. Nothing
that a node does can change the list. Only in the first attempt does a node with a payload vote
against an empty proposal, which gives the height to a leader that may have heard of the work.

Time. A node votes for a proposal only if its time is close to the node's own. A chosen digest had
an honest vote, so the block's time is close to an honest clock, and an honest node holds the
proposal. The leader dates its proposal as it sends it, and a voter reads the time only once it
holds the proposal. So no block is dated long before its content existed, however long the height
has been open, and `acs` gets timestamp certificates to the same end.

Overlap. The first leader may send its proposal `Early`, before anyone has opened the height, which
saves the height a message delay. That is in no journal, so a leader that restarts may then propose
something else. Like any leader with two proposals, it can only lose its attempt. Votes are never
early, so a node still takes part in one height at a time.

Under rules 1 and 2, the context has no clock. The time of a node's input then serves for the whole
height, there are two leaders, and an empty proposal always loses.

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
from bbext_chain.core.committee import Committee, Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Message, Path, Step, Timer, Wait
from bbext_chain.extension.suite import Suite

MAX_SKEW = 2_000_000
"""How far a leader's time may be from a voter's, in microseconds."""

MOST_ATTEMPTS = 8
"""With t nodes down, fewer than one height in 6,000 has that many dead leaders. More attempts would
only put off the fallback when the network is too slow for any leader."""

FIRST, SECOND, FALLBACK = 0, 1, 2
"""The keys of the stages. Any further attempts have the keys from 3 on."""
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


class Early(Propose, tag=4):
    """The first leader's proposal, sent ahead while the last block awaits its certificate."""


def stages_of(committee: Committee, has_clock: bool) -> tuple[int, ...]:
    """Return the keys of a height's stages, in the order in which their results count."""
    attempts = min(1 + committee.one_honest, MOST_ATTEMPTS) if has_clock else 2
    return FIRST, SECOND, *range(FALLBACK + 1, attempts + 1), FALLBACK


def leader_of(committee: Committee, has_clock: bool, height: int, attempt: int) -> PartyId:
    """Return who leads an attempt, counted from 0. The first leader rotates with the height.

    The others are shuffled, so that neighbours who fail together seldom lead in a row.
    """
    if attempt == 0 or not has_clock or committee.n == 1:
        return (height + attempt) % committee.n
    others = [node for node in committee.members if node != height % committee.n]
    others.sort(key=lambda node: sha256(height.to_bytes(8) + node.to_bytes(2)).digest())
    return others[attempt - 1]


class Attempt(Machine[Proposal, Decision | None]):
    """Outputs None if the attempt is lost."""

    messages = (Wake, Propose, Ask, Copy, Early)

    def __init__(self, context: Context, suite: Suite, leader: PartyId, number: int) -> None:
        super().__init__(context)
        self._ballot = self.children[BALLOT] = Ballot(context.child(BALLOT), suite.short_agreement)
        self._max_payload = suite.max_value
        self._leader = leader
        self._number = number
        self._input_time: int | None = None
        self._takes_empty = False
        self._received: set[tuple[PartyId, type[Message]]] = set()
        self._proposed: Propose | None = None
        self._early: Early | None = None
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
        self._takes_empty = bool(self.context.clock) and (self._number > 0 or not value.payload)
        if self.me == self._leader:
            # It may have sent this very proposal early, and then keeps its time.
            is_kept = self._number == 0 and self._is_timely(value.time)
            return Step.broadcast(Propose(value.time if is_kept else self._now(), value.payload))
        step = self._judge()
        if self._ballot.own is not None:
            return step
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
        self._held[message.digest] = message
        if isinstance(message, Early):
            self._early = message
        else:
            self._proposed = message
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

    def _is_timely(self, time: int) -> bool:
        return abs(time - self._now()) <= MAX_SKEW

    def _judge(self) -> Step[Decision | None]:
        if self._input_time is None:
            return NOTHING
        # An early proposal that has grown stale is passed over, and the leader dates a new one.
        early = self._early if self._early and self._is_timely(self._early.time) else None
        if (proposal := self._proposed or early) is None:
            return NOTHING
        acceptable = self._is_timely(proposal.time) and (proposal.payload or self._takes_empty)
        return self._vote(proposal.digest if acceptable else BLANK)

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
    """Its children are the stages: the attempts, and `acs`. Each is built when first needed."""

    reads_clock = True

    def __init__(self, context: Context, suite: Suite, height: int) -> None:
        super().__init__(context)
        self.committee.require_faults_below(3)
        self._suite = suite
        self._height = height
        self._stages = stages_of(self.committee, bool(context.clock))
        self._lost = 0
        """How many stages are lost, from the first on. The one after them is the current stage."""
        self._proposal: Proposal | None = None
        self._started: set[int] = set()
        self._results: dict[int, Decision | None] = {}
        self._awake = self._decided = False

    def input(self, value: Proposal) -> Step[Output]:
        self._awake = True
        self._proposal = value
        return self._take_part()

    def early(self, value: Proposal) -> Step[Output]:
        """Return what to send ahead, if this node is the first leader and will input `value`."""
        if not self.context.clock or self.me != leader_of(self.committee, True, self._height, 0):
            return NOTHING
        return self.absorb(FIRST, Step.send(self.context.others, Early(*value)))

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[Output]:
        if path and path[0] in self._stages:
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
        while (current := self._stages[self._lost]) in self._results:
            if decision := self._results[current]:
                self._decided = True
                # Every honest node will decide in this stage, so none needs a later one.
                for later in self._stages[self._lost + 1 :]:
                    self.retire(later)
                return Step.output(decision)
            self._lost += 1
        return NOTHING

    def _take_part(self) -> Step[Output]:
        """Give this node's proposal to each stage up to the current one, and perhaps to the next.

        The next attempt starts early if this node doubts the current one, or a peer seems to. No
        later one does, or a node that waits for a quorum would time out on every leader.
        """
        if self._proposal is None:
            return NOTHING
        step = NOTHING
        for stage in self._stages[: self._lost + 1]:
            step += self._start(stage, self._proposal)
        current = self.children[self._stages[self._lost]]
        if self._lost + 2 < len(self._stages):
            assert isinstance(current, Attempt)
            following = self._stages[self._lost + 1]
            if current.doubted or following in self.children:
                step += self._start(following, self._proposal)
        return step

    def _start(self, stage: int, proposal: Proposal) -> Step[Output]:
        if stage in self._started:
            return NOTHING
        self._started.add(stage)
        return self.absorb(stage, self._child(stage).input(proposal))

    def _child(self, stage: int) -> Machine[Proposal, Any]:
        if stage not in self.children:
            context, height = self.context.child(stage), self._height
            if stage == FALLBACK:
                self.children[stage] = build_engine(CommonSubset, context, self._suite, height)
            else:
                number = self._stages.index(stage)
                leader = leader_of(self.committee, bool(context.clock), height, number)
                self.children[stage] = Attempt(context, self._suite, leader, number)
        return self.children[stage]

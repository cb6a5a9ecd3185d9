"""The `fast` engine at n = 4, searched in three layers, each on an ideal form of the one below.

An ideal layer does all that its promise allows. Once any honest party has joined, it may fix a
result, and show it to each party at any time. It owes one only when all honest parties have joined.
"""

from functools import partial
from unittest.mock import patch

from bbext_chain import NOTHING, Decision, Message, Proposal, Votes, Wanted, make_suite
from bbext_chain.consensus import fast
from bbext_chain.consensus.ballot import AGREEMENT, BLANK, Ballot, Stance, Vote
from bbext_chain.consensus.fast import BALLOT, FALLBACK, Ask, Copy, Early, Propose
from bbext_chain.core import wire
from bbext_chain.core.clock import Clock
from bbext_chain.core.committee import Context
from tests.consensus.explorer import (
    COMMITTEE,
    FAULTY,
    HONEST,
    CountingStates,
    Heard,
    Ideal,
    Join,
    Model,
    States,
    lie,
    outputs,
)

SUITE = make_suite()


class Agreeing(Model):
    """Every honest party outputs once, all the same, and something that `is_allowed`."""

    def ends(self, acts):
        return outputs(acts)

    def is_safe(self, world):
        ends = [self.ends(acts) for acts in world]
        results = set().union(*ends)
        return max(map(len, ends)) <= 1 and len(results) <= 1 and all(map(self.is_allowed, results))

    def is_done(self, world):
        return all(map(self.ends, world))


class BallotModel(Agreeing):
    """Real ballots over an ideal short agreement. In `votes`, a dash is a blank.

    The faulty party votes for, and is firm on, any honest party's digest, or one that none has.
    """

    oracles = ((AGREEMENT,),)

    def __init__(self, votes):
        self.inputs = [BLANK if vote == "-" else vote.encode() for vote in votes]

    def parties(self):
        """A ballot treats all parties alike, so each plays party 0, and they share their states."""
        digests = {*self.inputs, b"?" if BLANK in self.inputs else BLANK}
        messages = [*map(Vote, digests), *map(Stance, {*digests, None})]
        machine = Ballot(Context(COMMITTEE, 0), Ideal)
        noise = [lie(Join(b""), (AGREEMENT,))]
        return [CountingStates(machine, map(lie, messages), noise)] * len(HONEST)

    def heard(self, me, peer, data):
        if wire.split(data)[0]:
            return Heard(1, wire.encode((AGREEMENT,), Join(b"")))
        return Heard(1 + [other for other in HONEST if other != me].index(peer), data)

    def results(self, path, given):
        return {*given, None} if len(set(given)) > 1 else set(given)

    def is_allowed(self, result):
        return result in self.inputs or (result == BLANK and len(set(self.inputs)) > 1)


class IdealBallot(Ideal):
    def __init__(self, context, _):
        super().__init__(context)
        self.votes, self.own, self.result = Votes(), None, None

    def input(self, value):
        self.own = value
        return super().input(value)

    def on_message(self, peer, message):
        self.votes.add(peer, message.value)
        return NOTHING

    def end(self, value):
        self.result = value
        return NOTHING


class AttemptModel(Agreeing):
    """Real attempts over an ideal ballot. Party 2's clock is off, so it may lack the proposal.

    The faulty party claims a vote, asks, and sends a false copy. As leader, it sends each party one
    of two proposals, one with a false time, or none.
    """

    oracles = ((BALLOT,),)
    inputs = (Proposal(0, b"a"), Proposal(0, b""), Proposal(fast.MAX_SKEW + 1, b""))

    def __init__(self, leader):
        self.stand_ins = patch.object(fast, "Ballot", IdealBallot)
        self._leader, self._number = leader, 0
        self._payloads = (b"a", b"b") if leader == FAULTY else (b"a",)

    def parties(self):
        first = Propose(0, self._payloads[0])
        lies = [lie(Copy(0, b"b")), lie(Join(first.digest), (BALLOT,))]
        if self._leader == FAULTY:
            lies += map(lie, (first, Propose(0, b"b"), Propose(2**40, b"late")))
        else:
            lies.append(lie(Ask()))
        return [States(self._attempt(me), lies) for me in HONEST]

    def _attempt(self, me):
        return fast.Attempt(self._context(me), SUITE, self._leader, self._number)

    def _context(self, me):
        return Context(COMMITTEE, me)

    def results(self, path, given):
        return {*given, BLANK} if len(set(given)) > 1 else set(given)

    def is_allowed(self, result):
        return result in (None, *(Decision(0, ((self._leader, p),)) for p in self._payloads))


class EmptyAttemptModel(AttemptModel):
    """As above under rules 3, where a proposal may be empty. Only party 1 has a payload."""

    inputs = (Proposal(0, b""), Proposal(0, b"a"), Proposal(0, b""))

    def __init__(self, leader, number):
        super().__init__(leader)
        self._number = number
        self._payloads = (b"", b"b") if leader == FAULTY else (b"",)

    def _context(self, me):
        clock = Clock()
        clock.set(fast.MAX_SKEW + 1 if me == 2 and self._leader == FAULTY else 0)
        return Context(COMMITTEE, me, clock=clock)


class EarlyAttemptModel(EmptyAttemptModel):
    """An honest leader has proposed early to party 1, restarted, and now proposes something else.

    Party 2 holds an early proposal that has grown stale.
    """

    inputs = (Proposal(0, b"a"),) * 3

    def __init__(self):
        super().__init__(0, 0)
        self._payloads = (b"a", b"b")

    def _attempt(self, me):
        attempt = super()._attempt(me)
        if early := {1: Early(0, b"b"), 2: Early(2**40, b"stale")}.get(me):
            attempt.on_message(self._leader, early)
        return attempt


class Doubt(Message, tag=1):
    """Stands for whatever makes a party vote against an attempt."""


class IdealStage(Ideal):
    """An attempt or the fallback."""

    messages = (Join, Doubt)
    reads_clock = True

    def __init__(self, context, *_):
        super().__init__(context)
        self.doubted = False

    def input(self, value):
        return super().input(b"")

    def on_message(self, peer, message):
        self.doubted |= isinstance(message, Doubt)
        return NOTHING

    def end(self, value):
        self.doubted |= value is None
        return super().end(value)


class EngineModel(Agreeing):
    """Real engines over ideal attempts and an ideal fallback, each with a decision of its own.

    Only party 0 is sure to propose unasked. The faulty party may speak in any stage at any time.
    """

    inputs = (Proposal(0, b"x"),) * 3
    stand_ins = patch.multiple(fast, Attempt=IdealStage, CommonSubset=IdealStage)

    def __init__(self, clock=None):
        """With a clock, as under rules 3, there are three attempts."""
        self._context = Context(COMMITTEE, 0, clock=clock)
        self.oracles = tuple((stage,) for stage in fast.stages_of(COMMITTEE, bool(clock)))

    def parties(self):
        lies = [lie(Doubt(), path) for path in self.oracles[:-2]]
        lies += [lie(Join(b""), path) for path in self.oracles]
        return [States(fast.FastPath(self._context, SUITE, 0), lies)] * len(HONEST)

    def heard(self, me, peer, data):
        return Heard(1, data)

    def is_owed_input(self, me, acts):
        return me == 0 or Wanted() in outputs(acts)

    def results(self, path, given):
        lost = () if path == (FALLBACK,) else (None,)
        return {Decision(*path, ()), *lost} if given else ()

    def ends(self, acts):
        return [output for output in outputs(acts) if isinstance(output, Decision)]

    def is_allowed(self, result):
        return True


# A ballot only compares and sorts digests, so these are all the ways that three parties can vote.
_VOTES = ("aaa", "---", "aa-", "a--", "aab", "abb", "ab-", "abc")

MODELS = {
    "stages": EngineModel,
    "more-stages": partial(EngineModel, Clock()),
    "empty-first-leader": partial(EmptyAttemptModel, 0, 0),
    "empty-later-leader": partial(EmptyAttemptModel, 0, 1),
    "empty-faulty-leader": partial(EmptyAttemptModel, FAULTY, 0),
    "early-leader": EarlyAttemptModel,
    "honest-leader": partial(AttemptModel, 0),
    "faulty-leader": partial(AttemptModel, FAULTY),
    **{f"votes:{votes}": partial(BallotModel, votes) for votes in _VOTES},
}

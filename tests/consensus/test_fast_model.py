"""The `fast` engine, searched exhaustively in three layers, each on an ideal form of the next."""

from bbext_chain import NOTHING, Decision, Proposal, Votes, Wanted, make_suite
from bbext_chain.consensus import fast
from bbext_chain.consensus.ballot import AGREEMENT, BLANK, Ballot, Stance, Vote
from bbext_chain.consensus.fast import BALLOT, FALLBACK, FIRST, SECOND, Copy, Propose
from bbext_chain.core import wire
from bbext_chain.core.committee import Context
from tests.consensus.explorer import (
    COMMITTEE,
    FAULTY,
    HONEST,
    Heard,
    Ideal,
    Join,
    Model,
    States,
    lie,
    outputs,
)

SUITE = make_suite()


class BallotModel(Model):
    """Real ballots over an ideal short agreement."""

    oracles = ((AGREEMENT,),)
    noise = lie(Join(b""), (AGREEMENT,))

    def __init__(self, votes, ballot=Ballot):
        self.inputs = [BLANK if vote == "-" else vote.encode() for vote in votes]
        self._ballot = ballot
        digests = {*self.inputs, BLANK, b"?"}
        messages = [*map(Vote, digests), *map(Stance, {*digests, None})]
        self.lies = frozenset({*map(lie, messages), self.noise})

    def parties(self):
        """A ballot treats all parties alike, so each plays party 0, and they share their states."""
        return [States(self._ballot(Context(COMMITTEE, 0), Ideal))] * len(HONEST)

    def heard(self, me, peer, data):
        if wire.split(data)[0]:
            return self.noise
        return Heard(1 + [other for other in HONEST if other != me].index(peer), data)

    def results(self, path, given):
        return {*given, None} if len(set(given)) > 1 else set(given)

    def is_safe(self, world):
        ends = [outputs(acts) for acts in world]
        results = set().union(*ends)
        allowed = {*self.inputs, BLANK} if len(set(self.inputs)) > 1 else set(self.inputs)
        return max(map(len, ends)) <= 1 and len(results) <= 1 and results <= allowed

    def is_done(self, world):
        return all(map(outputs, world))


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


class AttemptModel(Model):
    """Real attempts over an ideal ballot. The faulty party leads, and party 2's clock is off."""

    oracles = ((BALLOT,),)
    inputs = (Proposal(0, b""), Proposal(0, b""), Proposal(fast.MAX_SKEW + 1, b""))
    proposals = (Propose(0, b"a"), Propose(0, b"b"))
    lies = frozenset(
        {
            *map(lie, proposals),
            lie(Propose(2**40, b"late")),
            lie(Copy(0, b"b")),
            lie(Join(proposals[0].digest), (BALLOT,)),
        }
    )

    def build(self, context):
        return fast.Attempt(context, SUITE, FAULTY, 0)

    def results(self, path, given):
        return {*given, BLANK} if len(set(given)) > 1 else set(given)

    def is_safe(self, world):
        ends = [outputs(acts) for acts in world]
        results = set().union(*ends)
        timely = all(result is None or result.time == 0 for result in results)
        return max(map(len, ends)) <= 1 and len(results) <= 1 and timely

    def is_done(self, world):
        return all(map(outputs, world))


class IdealStage(Ideal):
    """An attempt or the fallback. A node may come to doubt it on any message."""

    doubted = False

    def input(self, value):
        return super().input(b"")

    def on_message(self, peer, message):
        self.doubted |= bool(message.value)
        return NOTHING

    def end(self, value):
        self.doubted |= value is None
        return super().end(value)


class EngineModel(Model):
    """Real engines over ideal attempts and an ideal fallback. Only party 0 is sure to propose."""

    oracles = ((FIRST,), (SECOND,), (FALLBACK,))
    inputs = (Proposal(0, b"x"),) * 3
    lies = frozenset({lie(Join(b"doubt"), (FIRST,)), *(lie(Join(b""), path) for path in oracles)})

    def __init__(self, engine=fast.FastPath):
        self._engine = engine

    def parties(self):
        return [States(self._engine(Context(COMMITTEE, 0), SUITE, 0))] * len(HONEST)

    def heard(self, me, peer, data):
        return Heard(FAULTY, data)

    def is_owed_input(self, me, acts):
        return me == 0 or Wanted() in outputs(acts)

    def results(self, path, given):
        lost = () if path == (FALLBACK,) else (None,)
        return {Decision(*path, ()), *lost} if given else ()

    def is_safe(self, world):
        ends = [self._decisions(acts) for acts in world]
        return max(map(len, ends)) <= 1 and len(set().union(*ends)) <= 1

    def is_done(self, world):
        return all(map(self._decisions, world))

    def _decisions(self, acts):
        return [output for output in outputs(acts) if isinstance(output, Decision)]

"""One height of an engine in the simulator.

With an even seed the engine has no clock, as under rules 1 and 2. With an odd seed it has one, time
passes, and no decision may be dated long before a payload in it was made.
"""

from dataclasses import replace
from typing import Any

from bbext_chain.consensus.engine import MAX_TIME, Decision, Engine, EngineFactory, Proposal, Wanted
from bbext_chain.consensus.fast import FastPath, leader_of, stages_of
from bbext_chain.consensus.timestamps import MAX_STALENESS, build_engine, certificate_bytes
from bbext_chain.core.clock import Clock
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.party import Effects
from bbext_chain.extension.suite import Suite
from bbext_chain.registry import load_engine
from bbext_chain.sim.asynchronous.clocks import RunningClock, Timeline
from bbext_chain.sim.asynchronous.leaders import PROMISED_SKEW
from bbext_chain.sim.asynchronous.stage import AsyncStage, other_value
from bbext_chain.sim.scenario import Case, Report
from bbext_chain.sim.stage import agree

_HONEST_TIME = 1_700_000_000_000_000


def run_engine(engine: str | EngineFactory, case: Case) -> Report:
    return _EngineStage(engine, replace(case, size=max(case.size, 1))).play()


def is_fast(engine: str | EngineFactory) -> bool:
    return engine == "fast" or (isinstance(engine, type) and issubclass(engine, FastPath))


class _EngineStage(AsyncStage):
    def __init__(self, engine: str | EngineFactory, case: Case) -> None:
        self._factory = load_engine(engine) if isinstance(engine, str) else engine
        self._slack = PROMISED_SKEW if is_fast(engine) else 0
        self._timeline = Timeline(case.seed)
        members = case.committee.members if case.seed % 2 else ()
        self._clocks: dict[PartyId, Clock] = {p: RunningClock(self._timeline) for p in members}
        super().__init__(case, self._build, headroom=32 + 96 * case.nodes)
        self._idle = self.choose_idle()
        self._start_times = self._draw_times()
        self._proposals = {
            party: Proposal(time, self.random.randbytes(case.size * (party not in self._idle)))
            for party, time in sorted(self._start_times.items())
        }
        self._made_at: dict[bytes, int] = {}
        """When each payload was given to its proposer, on the timeline."""
        for party, clock in self._clocks.items():
            clock.set(self._start_times[party])
        self.on_output = self._answer

    def play(self) -> Report:
        case = self.case
        self.perform(
            {party: given for party, given in self._proposals.items() if party not in self._idle},
            lambda proposal: proposal._replace(payload=other_value(proposal.payload)),
        )
        decisions = [[o for o in self.outputs[p] if isinstance(o, Decision)] for p in self.honest]
        all_idle = case.idle == len(self.honest)
        woke_unasked = all_idle and not case.faulty and any(self.bytes_sent.values())
        valid = (self._is_timely(d) and self._is_proposed(d) for own in decisions for d in own)
        return self.report(
            agreement=agree(decisions),
            validity=not woke_unasked and all(valid),
            termination=all(decisions) or (all_idle and not any(decisions)),
        )

    def input(self, party: PartyId, value: Proposal) -> None:
        self._made_at.setdefault(value.payload, self._timeline.elapsed)
        super().input(party, value)

    def apply(self, party: PartyId, effects: Effects[Any]) -> None:
        if self._clocks:
            self._timeline.advance()
        super().apply(party, effects)

    def _build(self, context: Context, suite: Suite) -> Engine:
        timed = replace(context, clock=self._clocks.get(context.me))
        return build_engine(self._factory, timed, suite, 0)

    def _leaders(self) -> list[PartyId]:
        committee, has_clock = self.case.committee, bool(self._clocks)
        attempts = range(len(stages_of(committee, has_clock)) - 1)
        return [leader_of(committee, has_clock, 0, attempt) for attempt in attempts]

    def _draw_times(self) -> dict[PartyId, int]:
        """What each party's clock reads as the run begins."""
        random, honest, slack = self.random, self.honest, self._slack
        times = {party: _HONEST_TIME + random.randrange(1000) for party in honest}
        false_time = random.choice((0, MAX_TIME))
        if slack:
            # A faulty leader gets no vote with a wild clock, and an honest one may be far off too.
            false_time = random.choice((false_time, *[_HONEST_TIME] * 7))
            for party in random.sample(honest, random.choice((0, 0, 0, 1, len(honest)))):
                times[party] += random.randint(-2 * slack, 2 * slack)
        return times | dict.fromkeys(self.faulty, false_time)

    def _answer(self, party: PartyId, output: Wanted | Decision) -> None:
        if isinstance(output, Wanted):
            self.give(party, self._proposals[party])

    def _is_timely(self, decision: Decision) -> bool:
        """Whether honest clocks showed its time between the making of its payloads and the end."""
        made_at = max(
            (self._made_at.get(payload, 0) for _, payload in decision.payloads if payload),
            default=0,
        )
        starts = [self._start_times[party] for party in self.honest]
        spans = [(start + made_at, start + self._timeline.elapsed) for start in starts]
        if self._slack and len(decision.payloads) == 1:
            return any(a - self._slack <= decision.time <= b + self._slack for a, b in spans)
        earliest = min(starts) + max(made_at - MAX_STALENESS, 0)
        return earliest <= decision.time <= max(spans)[1]

    def _is_proposed(self, decision: Decision) -> bool:
        return 0 < len(decision.payloads) == len(dict(decision.payloads)) and all(
            party in self.faulty or self._proposals[party].payload == payload
            for party, payload in decision.payloads
        )

    def _longest_value(self) -> int:
        added = certificate_bytes(self.case.committee) if self._clocks else 0
        return super()._longest_value() + added

"""What every run of a `Case` has: keys, honest and faulty parties, and a verdict on the outputs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import Any

from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.crypto.accumulator import Accumulator
from bbext_chain.registry import make_accumulator, make_suite
from bbext_chain.sim.faulty import Build, Plot
from bbext_chain.sim.network import Network, contexts, simulated_keys
from bbext_chain.sim.scenario import Case, Report

SENDER = 0


@cache
def simulated_accumulator(name: str, committee: Committee) -> Accumulator:
    return make_accumulator(name, simulated_keys(committee).accumulator_key)


def agree(outputs: Sequence[Sequence[Any]]) -> bool:
    """Whether each party output at most once, and all the same."""
    given = [own for own in outputs if own]
    return all(len(own) == 1 and own == given[0] for own in given)


class Stage(Network, ABC):
    """A subclass seats the parties in `actors`, and runs them."""

    def __init__(self, case: Case, build: Build, max_value: int) -> None:
        super().__init__({}, case.seed, self._react)
        members = case.committee.members
        self.case = case
        self.build = build
        self.suite = make_suite(
            accumulator=simulated_accumulator(case.accumulator, case.committee),
            mode=case.mode,
            broadcast=case.broadcast,
            agreement=case.agreement,
            max_value=max_value,
        )
        self.contexts = contexts(case.committee, b"sim %d" % case.seed)
        self.outputs = {party: [] for party in members}
        parties = self.random.sample(members, case.nodes)
        self._rank(parties)
        self.faulty = sorted(parties[: case.faulty])
        self.honest = sorted(parties[case.faulty :])

    @abstractmethod
    def _rank(self, parties: list[PartyId]) -> None:
        """Move to the front those that the adversary wants to control."""

    @abstractmethod
    def _byte_bound(self) -> int:
        """The most that honest parties may have sent so far."""

    def _react(self, party: PartyId, output: Any) -> None:
        """Called on each output as it happens."""

    def _plot(
        self, victims: int, other_input: Callable[[Any], Any], rehearse: Callable[[], list[bytes]]
    ) -> Plot:
        return Plot(
            build=self.build,
            suite=self.suite,
            honest=self.honest,
            victims=frozenset(self.random.sample(self.honest, victims)),
            random=self.random,
            other_input=other_input,
            overheard=cache(rehearse),
        )

    def judge_broadcast(self, value: bytes | None, *, may_stall: bool) -> Report:
        """If the protocol `may_stall`, a faulty sender can leave all parties with no output."""
        outputs = [self.outputs[party] for party in self.honest]
        faulty_sender = SENDER in self.faulty
        return self.report(
            agreement=agree(outputs),
            validity=faulty_sender or all(output == value for own in outputs for output in own),
            termination=all(outputs) or (faulty_sender and may_stall and not any(outputs)),
        )

    def judge_agreement(self, inputs: Collection[Any], *, may_give_none: bool) -> Report:
        """The output is one of the honest `inputs`, or if they differ, perhaps None."""
        outputs = [self.outputs[party] for party in self.honest]
        allowed = set(inputs)
        if may_give_none and len(allowed) > 1:
            allowed.add(None)
        return self.report(
            agreement=agree(outputs),
            validity=all(output in allowed for own in outputs for output in own),
            termination=all(outputs),
        )

    def report(self, *, agreement: bool, validity: bool, termination: bool) -> Report:
        return Report(
            agreement=agreement,
            validity=validity,
            termination=termination,
            honest=self.honest,
            bytes_sent=self.bytes_sent,
            faults=self.faults,
            byte_bound=self._byte_bound(),
        )

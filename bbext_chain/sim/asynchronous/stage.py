"""One asynchronous run: honest parties, an adversary and a schedule, as a `Case` asks."""

from collections.abc import Callable, Mapping
from functools import cache, partial, reduce
from typing import Any

from bbext_chain.coding.erasure import erasure_code
from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.party import Effects, Party
from bbext_chain.core.step import Path, Wait
from bbext_chain.crypto.accumulator import Accumulator
from bbext_chain.extension.async_rb import REPAIR, ReliableBroadcast
from bbext_chain.extension.repair import Repair
from bbext_chain.registry import make_accumulator, make_suite
from bbext_chain.sim.asynchronous.adversaries import ADVERSARIES, AS_SENDER, NEVER_SENDER
from bbext_chain.sim.asynchronous.leaders import AS_LEADERS, ON_FAST
from bbext_chain.sim.faulty import Build, Packets, Plot, open_packet
from bbext_chain.sim.network import MAX_EVENTS, Network, contexts, simulated_keys
from bbext_chain.sim.scenario import Case, Report
from bbext_chain.sim.schedules import play

SENDER = 0

# The most that the path, the tag and the lengths add to a message.
_ENVELOPE = 24


@cache
def simulated_accumulator(name: str, committee: Committee) -> Accumulator:
    return make_accumulator(name, simulated_keys(committee).accumulator_key)


class Stage(Network):
    """A scenario reads `honest`, calls `perform` with the inputs, and judges `outputs`.

    `headroom` is what the protocol adds to a value before it is broadcast.
    """

    adversaries = ADVERSARIES | ON_FAST
    never_early: Wait | None = None
    longest_delay = MAX_EVENTS

    def __init__(
        self, case: Case, build: Build, *, has_sender: bool = False, headroom: int = 0
    ) -> None:
        if case.close == "early" and not has_sender:
            raise ValueError("only a broadcast can close at its output; use --close idle")
        self.case = case
        self.suite = make_suite(
            accumulator=simulated_accumulator(case.accumulator, case.committee),
            mode=case.mode,
            broadcast=case.broadcast,
            agreement=case.agreement,
            # The spare bytes let badly padded shards past the size check, to the decoder.
            max_value=case.size + headroom + case.nodes,
        )
        self._build = build
        self._contexts = contexts(case.committee, b"sim %d" % case.seed)
        super().__init__({}, case.seed, self._react)
        self.faulty = self._corrupt(has_sender)
        self.honest = [party for party in case.committee.members if party not in self.faulty]
        self.machines = {p: build(self._contexts[p], self.suite) for p in self.honest}
        self.outputs = {party: [] for party in case.committee.members}
        self.actors = {party: Party(machine) for party, machine in self.machines.items()}
        self.on_output: Callable[[PartyId, Any], None] | None = None
        self.given: dict[PartyId, Any] = {}
        self._oracle_bytes = 0
        self._values: set[Path] = set()

    def give(self, party: PartyId, value: Any) -> None:
        """Give a party its input, unless it has one or is gone."""
        if party in self.actors and party not in self.given:
            self.given[party] = value
            self.input(party, value)

    def choose_idle(self) -> list[PartyId]:
        most = len(self.honest)
        if not 0 <= self.case.idle <= most:
            raise ValueError(f"--idle must be from 0 to {most}, the number of honest nodes")
        return self.random.sample(self.honest, self.case.idle)

    def perform(self, inputs: Mapping[PartyId, Any], other_input: Callable[[Any], Any]) -> None:
        plot = Plot(
            build=self._build,
            suite=self.suite,
            honest=self.honest,
            victims=frozenset(self.random.sample(self.honest, self._victim_count())),
            random=self.random,
            other_input=other_input,
            overheard=cache(lambda: self._rehearse(inputs, other_input)),
        )
        adversary = self.adversaries[self.case.adversary]
        for party in self.faulty:
            if actor := adversary(self._contexts[party], plot):
                self.actors[party] = actor
        gifts = [partial(self.give, party, value) for party, value in inputs.items()]
        play(self, self.case.schedule, self.honest, gifts, self.never_early, self.longest_delay)
        if self.case.close == "idle":
            self.close(self.honest)

    def report(self, *, agreement: bool, validity: bool, termination: bool) -> Report:
        return Report(
            agreement=agreement,
            validity=validity,
            termination=termination,
            honest=self.honest,
            bytes_sent=self.bytes_sent,
            faults=self.faults,
            byte_bound=self._oracle_bytes + self._paper_cost(),
        )

    def apply(self, party: PartyId, effects: Effects[Any]) -> None:
        if effects.packets and party in self.machines:
            self.meter(party, effects.packets)
        super().apply(party, effects)

    def meter(self, party: PartyId, packets: Packets) -> None:
        """Note which value a message helps to carry, or else count it as an oracle's."""
        root = self.machines[party]
        for to, data in packets:
            path = open_packet(data)[0]
            author = reduce(lambda machine, key: machine.children.get(key, machine), path, root)
            if isinstance(author, Repair | ReliableBroadcast):
                self._values.add(path if isinstance(author, Repair) else (*path, REPAIR))
            else:
                self._oracle_bytes += len(to) * len(data)

    def _paper_cost(self) -> int:
        """For each value: one copy to everyone, and two shards and two words between each pair."""
        committee, size = self.case.committee, self.suite.max_value
        shard = erasure_code(committee.n, committee.quorum).shard_size(size)
        witness = 32 * max((committee.n - 1).bit_length(), 1)
        pair = 2 * (shard + witness) + 4 * _ENVELOPE
        per_value = (committee.n - 1) * (size + _ENVELOPE + len(self.honest) * pair)
        return len(self._values) * per_value

    def _corrupt(self, has_sender: bool) -> list[PartyId]:
        case = self.case
        parties = self.random.sample(case.committee.members, case.nodes)
        if case.adversary in AS_SENDER:
            parties.sort(key=lambda party: party != SENDER)
        elif case.adversary in AS_LEADERS:
            leaders = self.random.choice((1, 2))
            parties.sort(key=lambda party: min(party, leaders))
        elif case.adversary in NEVER_SENDER and has_sender:
            parties.remove(SENDER)
        return sorted(parties[: case.faulty])

    def _victim_count(self) -> int:
        """Often half, to split the honest parties, or t, the most that a quorum can do without."""
        honest = len(self.honest)
        return self.random.choice((honest // 2, self.case.tolerate, self.random.randint(1, honest)))

    def _react(self, party: PartyId, output: Any) -> None:
        if party not in self.machines:
            return
        if self.on_output:
            self.on_output(party, output)
        if self.case.close == "early" and party in self.actors:
            self.close([party])

    def _rehearse(
        self, inputs: Mapping[PartyId, Any], other_input: Callable[[Any], Any]
    ) -> list[bytes]:
        """Run another instance on other inputs, and return each message sent in it."""
        earlier = contexts(self.case.committee, b"earlier")
        network = Network({c.me: Party(self._build(c, self.suite)) for c in earlier}, 0)
        for party, value in inputs.items():
            network.input(party, other_input(value))
        overheard: dict[bytes, None] = {}
        while network.packets:
            index = self.random.randrange(len(network.packets))
            overheard[network.packets[index].data] = None
            network.deliver(index)
        return list(overheard)

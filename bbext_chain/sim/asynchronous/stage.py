"""One asynchronous run: honest parties, an adversary and a schedule, as a `Case` asks."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

from bbext_chain.coding.erasure import erasure_code
from bbext_chain.core.committee import PartyId
from bbext_chain.core.party import Effects, Party
from bbext_chain.core.step import Path, Wait
from bbext_chain.extension.async_rb import REPAIR, ReliableBroadcast
from bbext_chain.extension.repair import Repair
from bbext_chain.sim.asynchronous.adversaries import ADVERSARIES, AS_SENDER, NEVER_SENDER
from bbext_chain.sim.asynchronous.leaders import AS_LEADERS, ON_FAST
from bbext_chain.sim.faulty import Build, Packets, open_packet
from bbext_chain.sim.network import MAX_EVENTS, Network, contexts
from bbext_chain.sim.scenario import Case
from bbext_chain.sim.schedules import play
from bbext_chain.sim.stage import SENDER, Stage

# The most that the path, the tag and the lengths add to a message.
_ENVELOPE = 24


def other_value(value: bytes) -> bytes:
    """A value of the same length that conflicts with this one."""
    return bytes([value[0] ^ 1]) + value[1:] if value else value


class AsyncStage(Stage):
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
        self._has_sender = has_sender
        # The spare bytes let badly padded shards past the size check, to the decoder.
        super().__init__(case, build, max_value=case.size + headroom + case.nodes)
        self.machines = {party: build(self.contexts[party], self.suite) for party in self.honest}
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
        rehearse = partial(self._rehearse, inputs, other_input)
        plot = self._plot(self._victim_count(), other_input, rehearse)
        adversary = self.adversaries[self.case.adversary]
        for party in self.faulty:
            if actor := adversary(self.contexts[party], plot):
                self.actors[party] = actor
        gifts = [partial(self.give, party, value) for party, value in inputs.items()]
        play(self, self.case.schedule, self.honest, gifts, self.never_early, self.longest_delay)
        if self.case.close == "idle":
            self.close(self.honest)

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

    def _byte_bound(self) -> int:
        """What the oracles sent, and the paper's cost for each value.

        That is one copy to everyone, and two shards and two short messages between each pair.
        """
        committee, size = self.case.committee, self._longest_value()
        shard = erasure_code(committee.n, committee.quorum).shard_size(size)
        witness = 32 * max((committee.n - 1).bit_length(), 1)
        pair = 2 * (shard + witness) + 4 * _ENVELOPE
        per_value = (committee.n - 1) * (size + _ENVELOPE + len(self.honest) * pair)
        return self._oracle_bytes + len(self._values) * per_value

    def _longest_value(self) -> int:
        return self.suite.max_value

    def _rank(self, parties: list[PartyId]) -> None:
        adversary = self.case.adversary
        if adversary in AS_SENDER:
            parties.sort(key=lambda party: party != SENDER)
        elif adversary in AS_LEADERS:
            first = self._leaders()[: self.random.choice((1, self.case.tolerate + 1))]
            parties.sort(key=lambda party: first.index(party) if party in first else len(first))
        elif adversary in NEVER_SENDER and self._has_sender:
            parties.sort(key=lambda party: party == SENDER)

    def _leaders(self) -> list[PartyId]:
        """Who leads the attempts, in order."""
        return [0, 1]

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
        network = Network({c.me: Party(self.build(c, self.suite)) for c in earlier}, 0)
        for party, value in inputs.items():
            network.input(party, other_input(value))
        overheard: dict[bytes, None] = {}
        while network.packets:
            index = self.random.randrange(len(network.packets))
            overheard[network.packets[index].data] = None
            network.deliver(index)
        return list(overheard)

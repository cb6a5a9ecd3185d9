"""One run of a synchronous or error-free protocol, as a `Case` asks, and its verdict."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from typing import Any

from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.party import Effects, Party
from bbext_chain.sim.asynchronous.adversaries import NEVER_SENDER
from bbext_chain.sim.faulty import Build
from bbext_chain.sim.network import Network, contexts
from bbext_chain.sim.paper.adversaries import ADVERSARIES, AS_SENDER
from bbext_chain.sim.paper.lockstep import run_lockstep
from bbext_chain.sim.scenario import Case, Report
from bbext_chain.sim.schedules import play
from bbext_chain.sim.stage import SENDER, Stage

Inputs = Mapping[PartyId, bytes | None]


@dataclass(frozen=True, kw_only=True)
class Protocol:
    build: Build
    synchronous: bool
    has_sender: bool
    payload: Callable[[Committee, int], int]
    """The most bytes of values and shards that honest parties send, for a value of some size."""
    adversaries: tuple[str, ...]
    divisor: int
    """It needs t < n / divisor."""
    usual_nodes: int
    """A campaign seldom runs it on more."""
    options: tuple[str, ...] = ()
    """What it heeds of a `Case`, beyond the inputs and the schedule."""


class PaperStage(Stage):
    """Sets up the parties. A caller may replace `actors` or `inputs` before `perform`."""

    def __init__(self, protocol: Protocol, case: Case) -> None:
        self.protocol = protocol
        super().__init__(case, protocol.build, max_value=case.size)
        self.rounds = 0
        self.inputs = self._draw_inputs()
        self._short_bytes = 0
        plot = self._plot(self._victim_count(), _other_input, self._rehearse)
        for context in self.contexts:
            if context.me in self.honest:
                self.actors[context.me] = Party(protocol.build(context, self.suite))
            elif actor := ADVERSARIES[self._role()](context, plot):
                self.actors[context.me] = actor

    def perform(self) -> Report:
        self.rounds = self._play(self, self.inputs)
        if self.protocol.has_sender:
            may_stall = not self.protocol.synchronous
            return self.judge_broadcast(self.inputs[SENDER], may_stall=may_stall)
        return self.judge_agreement([self.inputs[p] for p in self.honest], may_give_none=True)

    def apply(self, party: PartyId, effects: Effects[Any]) -> None:
        if party in self.honest:
            # Room for any message that holds no value or shard, and for what goes with one.
            room = 256 + 32 * self.case.nodes
            self._short_bytes += sum(len(to) * min(len(data), room) for to, data in effects.packets)
        super().apply(party, effects)

    def _play(self, network: Network, inputs: Inputs) -> int:
        starts = {p: partial(network.input, p, v) for p, v in inputs.items() if p in network.actors}
        if not self.protocol.synchronous:
            play(network, self.case.schedule, self.honest, list(starts.values()))
            return 0
        punctual = self.case.adversary.startswith("late-")
        lateness = 0.0 if punctual else self.random.choice((0.0, 0.0, 0.2))
        events = {party: [start] for party, start in starts.items()}
        return run_lockstep(network, self.honest, events, lateness=lateness)

    def _byte_bound(self) -> int:
        return self.protocol.payload(self.case.committee, self.case.size) + self._short_bytes

    def _rank(self, parties: list[PartyId]) -> None:
        if self.protocol.has_sender and self.case.adversary in AS_SENDER:
            parties.sort(key=lambda party: party != SENDER)
        elif self.protocol.has_sender and self.case.adversary in NEVER_SENDER:
            parties.sort(key=lambda party: party == SENDER)

    def _victim_count(self) -> int:
        return self.random.choice(
            (1, len(self.honest) // 2, self.random.randint(1, len(self.honest)))
        )

    def _role(self) -> str:
        if self.case.adversary != "mixed":
            return self.case.adversary
        return self.random.choice([name for name in self.protocol.adversaries if name != "twins"])

    def _draw_inputs(self) -> dict[PartyId, bytes | None]:
        size = self.case.size
        if self.protocol.has_sender:
            starters = self.case.committee.members if self.protocol.synchronous else ()
            return dict.fromkeys(starters) | {SENDER: self.random.randbytes(size)}
        first = self.random.randbytes(size)
        # Inputs that differ may differ in length too, and then so do their shards.
        lengths = self.random.choices((size, size // 2), (2, 1), k=len(self.honest))
        others = list(map(self.random.randbytes, lengths))
        pool = {
            "equal": [first],
            "one-differs": [others[0]] + [first] * len(others),
            "split": [first, others[0]],
            "distinct": [first, *others],
        }[self.case.inputs]
        values = list(islice(cycle(pool), len(self.honest)))
        self.random.shuffle(values)
        values += self.random.choices(values, k=len(self.faulty))
        return dict(zip([*self.honest, *self.faulty], values, strict=True))

    def _rehearse(self) -> list[bytes]:
        """Run another instance on other inputs, and return each message sent in it."""
        earlier = contexts(self.case.committee, b"earlier")
        network = _Recorder({c.me: Party(self.protocol.build(c, self.suite)) for c in earlier}, 0)
        self._play(network, {party: _other_input(value) for party, value in self.inputs.items()})
        return network.sent


class _Recorder(Network):
    def __init__(self, actors: Mapping[PartyId, Party[Any, Any]], seed: int) -> None:
        super().__init__(actors, seed)
        self.sent: list[bytes] = []

    def apply(self, party: PartyId, effects: Effects[Any]) -> None:
        self.sent += [data for _, data in effects.packets]
        super().apply(party, effects)


def _other_input(value: bytes | None) -> bytes | None:
    return value and value[:-1] + bytes([value[-1] ^ 1])

"""An asynchronous network in one process, with a seeded schedule and exact byte counts."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from functools import cache
from random import Random
from typing import Any, NamedTuple, Protocol

from bbext_chain.core.committee import Committee, Context, PartyId
from bbext_chain.core.party import Effects
from bbext_chain.core.step import Fault, Timer
from bbext_chain.crypto.keys import Dealing, Keyring, deal

MAX_EVENTS = 50_000_000

_REMEMBERED = 4096
_verdicts: dict[object, bool] = {}


class Endless(RuntimeError):
    def __init__(self) -> None:
        super().__init__(f"the run had not ended after {MAX_EVENTS} events")


class Actor(Protocol):
    """What sits at an address: an honest `Party`, or an adversary with the same methods."""

    def input(self, value: Any) -> Effects[Any]: ...
    def receive(self, peer: PartyId, data: bytes) -> Effects[Any]: ...
    def fire(self, timer: Timer) -> Effects[Any]: ...
    def close(self) -> Effects[Any]: ...


class Packet(NamedTuple):
    source: PartyId
    target: PartyId
    data: bytes


class Network:
    """Holds what is in flight. A schedule picks from `packets` and `timers` until both are empty.

    `on_output` sees each output as it happens, and may give inputs in turn.
    """

    def __init__(
        self,
        actors: Mapping[PartyId, Actor],
        seed: int,
        on_output: Callable[[PartyId, Any], None] | None = None,
    ) -> None:
        self.actors = dict(actors)
        self.random = Random(seed)
        self.packets: list[Packet] = []
        self.timers: list[tuple[PartyId, Timer]] = []
        self.outputs: dict[PartyId, list[Any]] = {party: [] for party in actors}
        self.faults: list[tuple[PartyId, PartyId, Fault]] = []
        """Who reported whom, and for what."""
        self.bytes_sent: Counter[PartyId] = Counter()
        self._on_output = on_output

    def input(self, party: PartyId, value: Any) -> None:
        self.apply(party, self.actors[party].input(value))

    def deliver(self, index: int) -> None:
        """Deliver `packets[index]`. The last packet takes its place in the list."""
        self.packets[index], self.packets[-1] = self.packets[-1], self.packets[index]
        self.hand_over(self.packets.pop())

    def hand_over(self, packet: Packet) -> None:
        """Deliver a packet that a schedule has taken out of `packets`."""
        source, target, data = packet
        if target in self.actors:
            self.apply(target, self.actors[target].receive(source, data))

    def fire(self, index: int) -> None:
        self.expire(*self.timers.pop(index))

    def expire(self, party: PartyId, timer: Timer) -> None:
        """Fire a timer that a schedule has taken out of `timers`."""
        if party in self.actors:
            self.apply(party, self.actors[party].fire(timer))

    def close(self, parties: Collection[PartyId]) -> None:
        """Close these parties' instances and take them off the network."""
        for party in parties:
            self.apply(party, self.actors.pop(party).close())

    def apply(self, party: PartyId, effects: Effects[Any]) -> None:
        for targets, data in effects.packets:
            self.bytes_sent[party] += len(data) * len(targets)
            self.packets += [Packet(party, target, data) for target in targets]
        self.timers += [(party, timer) for timer in effects.timers]
        self.faults += [(party, *fault) for fault in effects.faults]
        for output in effects.outputs:
            self.outputs[party].append(output)
            if self._on_output:
                self._on_output(party, output)

    def run(self, early_timers: float = 0.0) -> None:
        """Deliver in random order until nothing is left.

        Timers wait for an empty network, except with probability `early_timers` at each step.
        """
        for _ in range(MAX_EVENTS):
            if not self.packets and not self.timers:
                return
            if self.timers and (not self.packets or self.random.random() < early_timers):
                self.fire(self.random.randrange(len(self.timers)))
            else:
                self.deliver(self.random.randrange(len(self.packets)))
        raise Endless


class _Remembering(Keyring):
    """All parties share a process, so a signature that each of them checks is checked once."""

    def verify(self, party: int, name: bytes, statement: bytes, signature: bytes) -> bool:
        claim = (self.signers, party, name, statement, signature)
        if claim not in _verdicts:
            if len(_verdicts) >= _REMEMBERED:
                _verdicts.clear()
            _verdicts[claim] = super().verify(party, name, statement, signature)
        return _verdicts[claim]


@cache
def simulated_keys(committee: Committee) -> Dealing:
    """Real keys from a fixed seed: for simulations only."""
    dealt = deal(committee.n, committee.t, Random(f"keys {committee.n} {committee.t}").randbytes)
    return dealt._replace(keyrings=[_Remembering(**vars(keyring)) for keyring in dealt.keyrings])


def contexts(committee: Committee, name: bytes) -> list[Context]:
    """Each party's context for one simulated instance."""
    keyrings = simulated_keys(committee).keyrings
    return [Context(committee, me, name, keyring) for me, keyring in enumerate(keyrings)]

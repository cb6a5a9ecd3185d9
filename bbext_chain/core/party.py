"""The edge between a protocol and its driver, where messages become bytes."""

from collections import deque
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from bbext_chain.core import wire
from bbext_chain.core.committee import PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import Fault, Step, Timer

In = TypeVar("In")
Out = TypeVar("Out")


@dataclass(slots=True)
class Effects(Generic[Out]):
    """What a driver must do after an event. `packets` pairs recipients with the bytes for them."""

    packets: list[tuple[tuple[PartyId, ...], bytes]] = field(default_factory=list)
    timers: list[Timer] = field(default_factory=list)
    outputs: list[Out] = field(default_factory=list)
    faults: list[tuple[PartyId, Fault]] = field(default_factory=list)


class Party(Generic[In, Out]):
    """Runs a machine on bytes. Messages to the party itself are delivered here, at once."""

    def __init__(self, machine: Machine[In, Out]) -> None:
        self.machine = machine
        self._others = machine.context.others

    def input(self, value: In) -> Effects[Out]:
        return self.settle(self.machine.input(value))

    def receive(self, peer: PartyId, data: bytes | memoryview) -> Effects[Out]:
        """Take untrusted bytes from `peer`, whose identity the link has established."""
        if not 0 <= peer <= self.machine.committee.n or peer == self.machine.me:
            return Effects(faults=[(peer, Fault.UNKNOWN_PEER)])
        envelope = wire.split(data)
        if envelope is None:
            return Effects(faults=[(peer, Fault.MALFORMED)])
        return self.settle(self.machine.route(peer, *envelope))

    def fire(self, timer: Timer) -> Effects[Out]:
        return self.settle(self.machine.expire(timer))

    def close(self) -> Effects[Out]:
        return self.settle(self.machine.close())

    def settle(self, first: Step[Out]) -> Effects[Out]:
        """The effects of a step that the machine has made outside these calls."""
        effects: Effects[Out] = Effects([], [], [], [])
        me = self.machine.me
        member = me < self.machine.committee.n
        steps = deque([first])
        while steps:
            step = steps.popleft()
            effects.timers += step.timers
            effects.outputs += step.outputs
            effects.faults += step.faults
            for to, message, path in step.sends:
                others = self._others if to is None else tuple([p for p in to if p != me])
                if others:
                    effects.packets.append((others, wire.encode(path, message)))
                if member and (to is None or me in to):
                    steps.append(self.machine.route(me, path, message))
        return effects

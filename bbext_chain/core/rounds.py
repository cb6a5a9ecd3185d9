"""Protocols that repeat a sub-protocol for an unbounded number of asynchronous rounds.

Memory stays bounded against a peer that floods future rounds, because a party takes messages only
for rounds up to `window` past its own. No honest message is lost to that limit: parties announce
their progress, and a sender holds a message back until its recipient has room for it.
"""

from abc import abstractmethod
from typing import Any, ClassVar, TypeVar

from bbext_chain.core import wire
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Fault, Message, Path, Send, Step

In = TypeVar("In")
Out = TypeVar("Out")


class Reached(Message, tag=127):
    round: int


class Rounds(Machine[In, Out]):
    """A machine whose child r is round r. A subclass lists `Reached` among its messages."""

    window: ClassVar[int] = 8

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.round = 0
        self._reached = dict.fromkeys(self.committee.members, 0)
        self._held: dict[PartyId, list[Send]] = {}

    @abstractmethod
    def make_round(self, number: int) -> Machine[Any, Any]:
        """Build round `number` on `context.child(number)`."""

    def round_at(self, number: int) -> Machine[Any, Any]:
        if number not in self.children:
            self.children[number] = self.make_round(number)
        return self.children[number]

    def advance(self) -> Step[Out]:
        """Move to the next round. The caller then gives that round its input."""
        self.round += 1
        if self.round % max(self.window // 2, 1):
            return NOTHING
        return Step.broadcast(Reached(self.round))

    def withdraw(self, prefix: Path) -> None:
        """Drop the messages under `prefix` that are still held back: nobody needs them."""
        for sends in self._held.values():
            sends[:] = [send for send in sends if send.path[: len(prefix)] != prefix]

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[Out]:
        if path and path[0] <= self.round + self.window:
            self.round_at(path[0])
        return super().route(peer, path, body)

    def on_message(self, peer: PartyId, message: Any) -> Step[Out]:
        """Handle `Reached`; a subclass passes it up."""
        if message.round <= 0:
            return Step.fault(peer, Fault.MALFORMED)
        if message.round <= self._reached[peer]:
            return NOTHING
        self._reached[peer] = message.round
        return Step(self._pace(tuple(self._held.pop(peer, ()))))

    def absorb(self, key: int, step: Step[Any]) -> Step[Out]:
        lifted = super().absorb(key, step)
        if max(key, self.round) <= self.window:
            return lifted
        return Step(self._pace(lifted.sends), lifted.timers, lifted.outputs, lifted.faults)

    def _pace(self, sends: tuple[Send, ...]) -> tuple[Send, ...]:
        """What may go now. A message for a round beyond its recipient's window is held back."""
        due = []
        for send in sends:
            ready = []
            for peer in self.committee.members if send.to is None else send.to:
                if send.path and send.path[0] > self._reached[peer] + self.window:
                    self._held.setdefault(peer, []).append(send._replace(to=(peer,)))
                else:
                    ready.append(peer)
            if ready:
                due.append(send._replace(to=tuple(ready)))
        return tuple(due)

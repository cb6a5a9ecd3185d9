"""The state machine that every protocol is, and the one way to nest them."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

from bbext_chain.core import wire
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.step import NOTHING, Fault, Message, Path, Send, Step, Timer

In = TypeVar("In")
Out = TypeVar("Out")


class Machine(ABC, Generic[In, Out]):
    """One party's side of a protocol: deterministic, with no clock and no I/O.

    A subclass lists its message types in `messages` and overrides the `on_` hooks that it needs.
    Messages reach `on_message` decoded, type-checked and from a member of the committee, possibly
    before `input` and possibly after the output. Anything else wrong with one is a `Fault`,
    never an exception.

    A parent puts its sub-protocols in `children`, each built on `context.child(key)`, and passes
    every step that it gets from one through `absorb`. Their messages and timers are routed for it.
    """

    messages: ClassVar[tuple[type[Message], ...]] = ()
    from_outsider: ClassVar[tuple[type[Message], ...]] = ()
    """The messages that are also taken from party n, a sender outside the committee."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.committee = context.committee
        self.me = context.me
        self.children: dict[int, Machine[Any, Any]] = {}

    @abstractmethod
    def input(self, value: In) -> Step[Out]:
        """Take this party's input. Called at most once."""

    def on_message(self, peer: PartyId, message: Any) -> Step[Out]:
        return NOTHING

    def on_timer(self, timer: Timer) -> Step[Out]:
        return NOTHING

    def on_output(self, key: int, output: Any) -> Step[Out]:
        """React to an output of the child under `key`."""
        return NOTHING

    def close(self) -> Step[Out]:
        """Send whatever others may still need from this party, which is about to stop listening."""
        return sum(
            (self.absorb(key, child.close()) for key, child in list(self.children.items())), NOTHING
        )

    def absorb(self, key: int, step: Step[Any]) -> Step[Out]:
        """Turn a step of the child under `key` into a step of this protocol."""
        if step is NOTHING:
            return step
        sends, timers = step.sends, step.timers
        if sends:
            sends = tuple([Send(to, message, (key, *path)) for to, message, path in sends])
        if timers:
            timers = tuple([timer._replace(path=(key, *timer.path)) for timer in timers])
        lifted: Step[Out] = Step(sends, timers, (), step.faults)
        for output in step.outputs:
            lifted += self.on_output(key, output)
        return lifted

    def retire(self, key: int) -> None:
        """Forget the child under `key`. Its messages and timers are ignored from now on."""
        self.children[key] = _Retired(self.context)

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[Out]:
        """Hand a message to the protocol at `path`, which decodes it if it came off the wire."""
        if path:
            child = self.children.get(path[0])
            if child is None:
                return Step.fault(peer, Fault.UNKNOWN_INSTANCE)
            return self.absorb(path[0], child.route(peer, path[1:], body))
        message = body if isinstance(body, Message) else wire.decode(self.messages, body)
        if message is None:
            return Step.fault(peer, Fault.MALFORMED)
        if peer >= self.committee.n and not isinstance(message, self.from_outsider):
            return Step.fault(peer, Fault.UNKNOWN_PEER)
        return self.on_message(peer, message)

    def expire(self, timer: Timer) -> Step[Out]:
        """Hand a timer to the protocol that set it."""
        if not timer.path:
            return self.on_timer(timer)
        key = timer.path[0]
        return self.absorb(key, self.children[key].expire(timer._replace(path=timer.path[1:])))


class _Retired(Machine[Any, Any]):
    def input(self, value: Any) -> Step[Any]:
        return NOTHING

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[Any]:
        return NOTHING

    def expire(self, timer: Timer) -> Step[Any]:
        return NOTHING

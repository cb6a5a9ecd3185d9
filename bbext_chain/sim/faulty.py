"""What faulty parties are made of: honest machines whose messages are tampered with."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any

from bbext_chain.core import wire
from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.party import Effects, Party
from bbext_chain.core.step import Message, Path, Send, Step, Timer
from bbext_chain.extension.repair import Repair
from bbext_chain.extension.suite import Suite
from bbext_chain.sim.network import Actor

Build = Callable[[Context, Suite], Machine[Any, Any]]
Packets = list[tuple[tuple[PartyId, ...], bytes]]


@dataclass(frozen=True, kw_only=True)
class Plot:
    """What the faulty parties of one run share."""

    build: Build
    suite: Suite
    honest: Sequence[PartyId]
    victims: frozenset[PartyId]
    """The honest parties to treat differently from the rest."""
    random: Random
    other_input: Callable[[Any], Any]
    """An input that conflicts with the given one."""
    overheard: Callable[[], Sequence[bytes]]
    """What was sent in an earlier instance under the same keys."""


Adversary = Callable[[Context, Plot], Actor | None]
"""Makes one faulty party. None is a party that never says anything."""


def open_packet(data: bytes) -> tuple[Path, wire.Raw]:
    """The path and the message in bytes that an honest machine made."""
    envelope = wire.split(data)
    assert envelope is not None
    return envelope


def _repairs(machine: Machine[Any, Any], path: Path = ()) -> Iterator[Path]:
    """The path of each place in `machine` where shards are exchanged."""
    if isinstance(machine, Repair):
        yield path
    for key, child in machine.children.items():
        yield from _repairs(child, (*path, key))


class Tamperer(Machine[Any, Any]):
    """An honest machine, with a say over each message that it sends to another party."""

    def __init__(self, context: Context, plot: Plot) -> None:
        super().__init__(context)
        self.plot = plot
        self.random = plot.random
        self._inner = plot.build(context, plot.suite)
        self._ambushed: set[Path] = set()
        self._children_seen = -1

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        """What `peer` gets in place of `message`."""
        return message

    def ambush(self, peer: PartyId) -> Iterable[Message]:
        """What `peer` gets first, unasked, wherever shards are exchanged."""
        return ()

    def input(self, value: Any) -> Step[Any]:
        return self._tamper(self._inner.input(value))

    def route(self, peer: PartyId, path: Path, body: Message | wire.Raw) -> Step[Any]:
        return self._tamper(self._inner.route(peer, path, body))

    def expire(self, timer: Timer) -> Step[Any]:
        return self._tamper(self._inner.expire(timer))

    def _tamper(self, step: Step[Any]) -> Step[Any]:
        sends = list(self._ambushes())
        for to, message, path in step.sends:
            for peer in self.committee.members if to is None else to:
                sent = message if peer == self.me else self.rewrite(peer, message)
                if sent is not None:
                    sends.append(Send((peer,), sent, path))
        return Step(tuple(sends), step.timers)

    def _ambushes(self) -> Iterator[Send]:
        if self._children_seen == len(self._inner.children):
            return
        self._children_seen = len(self._inner.children)
        for path in sorted(set(_repairs(self._inner)) - self._ambushed):
            self._ambushed.add(path)
            for peer in self.plot.honest:
                yield from (Send((peer,), message, path) for message in self.ambush(peer))


def tampering(kind: type[Tamperer]) -> Adversary:
    return lambda context, plot: Party(kind(context, plot))


class Wiretap(Party[Any, Any]):
    """An honest party, with a say over the bytes that leave it."""

    def __init__(self, context: Context, plot: Plot) -> None:
        super().__init__(plot.build(context, plot.suite))
        self.plot = plot
        self.random = plot.random

    def tap(self, packets: Packets) -> Packets:
        """What leaves in place of `packets`."""
        return packets

    def settle(self, first: Step[Any]) -> Effects[Any]:
        effects = super().settle(first)
        return Effects(self.tap(effects.packets), effects.timers)

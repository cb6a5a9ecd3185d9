"""Faulty parties that can attack any protocol, each named for what it does."""

from collections.abc import Iterable, Mapping
from random import Random
from typing import Any

import msgspec

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.party import Effects, Party
from bbext_chain.core.step import Message, Path, Timer
from bbext_chain.extension.async_rb import Value
from bbext_chain.extension.blocks import Shard
from bbext_chain.sim.faulty import (
    Adversary,
    Packets,
    Plot,
    Tamperer,
    Wiretap,
    open_packet,
    tampering,
)


class Crasher(Wiretap):
    """Stops for good after some number of messages, even in the middle of a broadcast."""

    def __init__(self, context: Context, plot: Plot) -> None:
        super().__init__(context, plot)
        n = context.committee.n
        self._left = self.random.randint(1, n * self.random.choice((2, 5, 5 * n)))

    def tap(self, packets: Packets) -> Packets:
        sent: Packets = [((peer,), data) for to, data in packets for peer in to]
        del sent[self._left :]
        self._left -= len(sent)
        return sent


class Garbler(Wiretap):
    """Sends noise, damaged and repeated messages, and messages for rounds far ahead."""

    def tap(self, packets: Packets) -> Packets:
        return [(to, sent) for to, data in packets for sent in self._garble(data)]

    def _garble(self, data: bytes) -> list[bytes]:
        random = self.random
        path, body = open_packet(data)
        depth = random.randint(0, len(path))
        astray = (*path[:depth], random.choice((1, 9, 2**32 - 1)), *path[depth + 1 :])
        damaged = [
            random.randbytes(random.randrange(40)),
            data[: random.randrange(len(data))],
            flip_byte(data, random.randrange(min(len(data), 12)), random),
            flip_byte(data, random.randrange(len(data)), random),
            msgspec.msgpack.encode((astray, body)),
            data,
        ]
        return [random.choice(damaged), data][: random.randint(1, 2)]


class Replayer(Wiretap):
    """Replays an earlier instance, and moves what it hears to sibling instances."""

    def __init__(self, context: Context, plot: Plot) -> None:
        super().__init__(context, plot)
        overheard = plot.overheard()
        self._backlog = self.random.sample(overheard, min(len(overheard), 60))
        self._moves_left = 60

    def receive(self, peer: PartyId, data: bytes | memoryview) -> Effects[Any]:
        if peer in self.plot.honest and self._moves_left and self.random.random() < 0.2:
            self._moves_left -= 1
            path, body = open_packet(bytes(data))
            sibling = self.random.choice([0, *self.machine.children])
            self._backlog.append(msgspec.msgpack.encode(((sibling, *path[1:]), body)))
        return super().receive(peer, data)

    def tap(self, packets: Packets) -> Packets:
        replayed, self._backlog = self._backlog, []
        return [(tuple(self.plot.honest), data) for data in replayed] + packets


class VoteFlipper(Tamperer):
    """Changes the bits and short values in its votes, for each recipient apart."""

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        if isinstance(message, Value | Shard) or self.random.random() < 0.3:
            return message
        return type(message)(*map(self._flip, msgspec.structs.astuple(message)))

    def _flip(self, field: Any) -> Any:
        if isinstance(field, bool):
            return not field
        if isinstance(field, int):
            return self.random.randint(1, 3)
        if isinstance(field, bytes) and field:
            return bytes([field[0] ^ self.random.choice((1, 1, 2))]) + field[1:]
        return field


class Omitter(Tamperer):
    """Leaves out messages at random, so that some parties reach a threshold and others do not."""

    def rewrite(self, peer: PartyId, message: Message) -> Message | None:
        loss = 0.7 if peer in self.plot.victims else 0.2
        return None if self.random.random() < loss else message


class Equivocator:
    """Two honest copies with conflicting inputs, which both hear everything.

    For each sub-protocol, a party hears one of the two. So a party may get one copy's value and
    the other's commitment.
    """

    def __init__(self, context: Context, plot: Plot) -> None:
        self._plot = plot
        self._copies = [Party(plot.build(context, plot.suite)) for _ in range(2)]
        self._heard: dict[tuple[PartyId, Path], int] = {}

    def input(self, value: Any) -> Effects[Any]:
        values = (value, self._plot.other_input(value))
        return self._merge({side: copy.input(values[side]) for side, copy in self._sides()})

    def receive(self, peer: PartyId, data: bytes) -> Effects[Any]:
        return self._merge({side: copy.receive(peer, data) for side, copy in self._sides()})

    def fire(self, timer: Timer) -> Effects[Any]:
        side, *path = timer.path
        return self._merge({side: self._copies[side].fire(timer._replace(path=tuple(path)))})

    def close(self) -> Effects[Any]:
        return Effects()

    def _sides(self) -> Iterable[tuple[int, Party[Any, Any]]]:
        return enumerate(self._copies)

    def _address(self, side: int, to: tuple[PartyId, ...], data: bytes) -> Packets:
        path = open_packet(data)[0]
        for peer in to:
            self._heard.setdefault((peer, path), self._plot.random.randrange(2))
        return [(tuple(peer for peer in to if self._heard[peer, path] == side), data)]

    def _merge(self, by_side: dict[int, Effects[Any]]) -> Effects[Any]:
        merged: Effects[Any] = Effects()
        for side, effects in by_side.items():
            for to, data in effects.packets:
                merged.packets += self._address(side, to, data)
            merged.timers += [timer._replace(path=(side, *timer.path)) for timer in effects.timers]
        return merged


class Twins(Equivocator):
    """Two honest copies under one identity, each in its own half of the honest parties.

    Faulty parties mark what they send each other with its half, so each half sees all of them
    behave perfectly.
    """

    def receive(self, peer: PartyId, data: bytes) -> Effects[Any]:
        honest = peer in self._plot.honest
        side = int(peer in self._plot.victims) if honest else data[0]
        return self._merge({side: self._copies[side].receive(peer, data if honest else data[1:])})

    def _address(self, side: int, to: tuple[PartyId, ...], data: bytes) -> Packets:
        honest, victims = self._plot.honest, self._plot.victims
        return [
            (tuple(peer for peer in to if peer in honest and (peer in victims) == side), data),
            (tuple(peer for peer in to if peer not in honest), bytes([side]) + data),
        ]


GENERIC: dict[str, Adversary] = {
    "silent": lambda context, plot: None,
    "crash": Crasher,
    "omitter": tampering(Omitter),
    "equivocator": Equivocator,
    "twins": Twins,
    "vote-flipper": tampering(VoteFlipper),
    "garbage": Garbler,
    "replay": Replayer,
}


def mixed(adversaries: Mapping[str, Adversary]) -> Adversary:
    """Each faulty party plays a role of its own. Twins are left out: all must play that or none."""
    roles = [role for name, role in adversaries.items() if name not in ("twins", "mixed")]
    return lambda context, plot: plot.random.choice(roles)(context, plot)


def flip_byte(data: bytes, position: int, random: Random) -> bytes:
    flipped = data[position] ^ random.randint(1, 255)
    return data[:position] + bytes([flipped]) + data[position + 1 :]

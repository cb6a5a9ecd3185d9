"""One way to misbehave, and what it may use of the node that it is put on."""

import heapq
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from random import Random
from typing import Any

import trio

from bbext_chain.core import wire
from bbext_chain.lanes.machine import Lanes
from bbext_chain.ledger.transaction import Transaction
from bbext_client.home import CLIENT_KEY, read_key
from bbext_lab.chaos.load import signed_write
from bbext_node import frames
from bbext_node.home.folder import NodeHome
from bbext_node.node import Node
from bbext_node.validator.context import ValidatorContext

TICK_SECONDS = 0.02


class Trait:
    """Each method is the honest one, until a subclass says otherwise."""

    def __init__(self, traitor: "Traitor") -> None:
        self.traitor = traitor

    def corrupt(self, home: NodeHome) -> NodeHome:
        """Called before the node is opened."""
        return home

    def start(self) -> None:
        """Called once the node is open."""

    def filter(self, peer: int, frame: frames.Frame) -> frames.Frame | None:
        """What leaves in place of `frame`."""
        return frame

    def delay(self, frame: frames.Frame) -> float:
        """For how many seconds `frame` is held back."""
        return 0

    def tick(self) -> None:
        """Called every `TICK_SECONDS`."""


class Traitor:
    """Open a node from `home`, pass all that it sends through `filter`, and `start` this on it.

    It signs transactions with the client key that lies beside the node's folder.
    """

    node: Node

    def __init__(self, home: NodeHome, traits: Sequence[type[Trait]], seed: int) -> None:
        self.seed = seed
        self.random = Random(f"traitor {seed}")
        self.key = read_key(home.folder.parent / CLIENT_KEY)
        self.home = home
        self._traits = [trait(self) for trait in traits]
        for trait in self._traits:
            self.home = trait.corrupt(self.home)
        self._started = False
        self._held: list[tuple[float, int, int, frames.Frame]] = []
        self._numbers = count()

    def has(self, kind: type[Trait]) -> bool:
        return any(isinstance(trait, kind) for trait in self._traits)

    def start(self, node: Node, send: Callable[[int, frames.Frame], None]) -> None:
        """`send` puts a frame on a link, past the filter."""
        self.node, self.send, self._started = node, send, True
        for trait in self._traits:
            trait.start()

    def filter(self, peer: int, frame: frames.Frame) -> Iterable[frames.Frame]:
        if not self._started:
            return [frame]
        for trait in self._traits:
            if (passed := trait.filter(peer, frame)) is None:
                return []
            frame = passed
        if seconds := sum(trait.delay(frame) for trait in self._traits):
            due = trio.current_time() + seconds
            heapq.heappush(self._held, (due, next(self._numbers), peer, frame))
            return []
        return [frame]

    def tick(self) -> None:
        while self._held and self._held[0][0] <= trio.current_time():
            self.send(*heapq.heappop(self._held)[2:])
        for trait in self._traits:
            trait.tick()

    def write(self, size: int) -> Transaction:
        """A new, valid transaction."""
        return signed_write(self.key, self.home.genesis.chain_id, "traitor", size, self.random)


def context_of(home: NodeHome) -> ValidatorContext:
    """A traitor is one of the founders, and misbehaves only while they are the validators."""
    return ValidatorContext.of_founder(home)


def lane_message(frame: frames.Frame) -> Any:
    """The message of the lanes in `frame`, or None."""
    envelope = wire.split(frame.data) if isinstance(frame, frames.Lane) else None
    return envelope and wire.decode(Lanes.messages, envelope[1])


def flip_last(data: bytes) -> bytes:
    return data[:-1] + bytes((data[-1] ^ 1,))

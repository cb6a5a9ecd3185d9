"""Queues that bound how many of a client's calls are under way, however many are made at once.

A call that waits here costs nothing. Its timeout does not run while the calls ahead of it get
answers, so a long queue fails nobody. It does run while they get none, so that on a dead chain all
calls end after one timeout, and not after one for each place in the queue.
"""

import math
import os
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Generic, TypeVar

import anyio

from bbext_chain.ledger.genesis import MIB
from bbext_client.errors import Pending, Unavailable

T = TypeVar("T")

_WRITES = 64
"""Each holds a connection until its commit, and a node serves 512 among all its clients."""
_WRITE_BYTES = 8 * MIB
"""A third of what a node takes in at once, so that it does not turn this client away as busy."""
_READS = 32
"""A node serves reads one by one, so more would only hide more of the round trip."""
_WAITS = 32
"""Each holds a connection to every node until its transaction commits."""
_FILES = 16
"""Each holds a file open, and may have many requests under way."""


class PerLoop(Generic[T]):
    """A value that is made afresh for another event loop, and so also after a fork."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._made: tuple[object, T] | None = None

    def get(self) -> T:
        here, made = (os.getpid(), anyio.lowlevel.current_token()), self._made
        if made is None or made[0] != here:
            self._made = made = here, self._make()
        return made[1]


class Queue:
    """Lets in up to `places` calls with up to `room` bytes, in order. A lone call always fits."""

    def __init__(self, places: int, room: float = math.inf) -> None:
        self.bytes = 0
        self._places = places
        self._room = room
        self._inside = 0
        self._waiting: OrderedDict[anyio.Event, int] = OrderedDict()
        self._moved_at = -math.inf
        self._failure = ""

    @property
    def is_full(self) -> bool:
        return self._inside >= self._places

    @asynccontextmanager
    async def place(self, size: int = 0) -> AsyncIterator[None]:
        self._waiting[called := anyio.Event()] = size
        try:
            self._call_next()
            if not called.is_set():
                await called.wait()
            yield
        finally:
            # A call can be cancelled before it is let in, or after that and before it wakes.
            if self._waiting.pop(called, None) is None:
                self._inside -= 1
                self.bytes -= size
            self._call_next()

    @asynccontextmanager
    async def timed_place(self, timeout: float, size: int = 0) -> AsyncIterator[float]:
        """A place, and the call's deadline. Raises `Unavailable` if that has passed already."""
        arrived = anyio.current_time()
        async with self.place(size):
            now = anyio.current_time()
            deadline = (max(arrived, self._moved_at) if self._failure else now) + timeout
            if deadline <= now:
                raise Unavailable(f"nothing was sent, as earlier calls failed: {self._failure}")
            failure = ""
            try:
                yield deadline
            except (Pending, Unavailable) as error:
                failure = error.cause if isinstance(error, Pending) else str(error)
                raise
            finally:
                self._failure = failure
                if not failure:
                    self._moved_at = anyio.current_time()

    def _call_next(self) -> None:
        while self._waiting and not self.is_full:
            called, size = next(iter(self._waiting.items()))
            if self._inside and self.bytes + size > self._room:
                return
            del self._waiting[called]
            self._inside += 1
            self.bytes += size
            called.set()


class Queues:
    """One for each kind of call, so that writes which wait for a block hold up no read."""

    def __init__(self) -> None:
        self.writes = Queue(_WRITES, _WRITE_BYTES)
        self.reads = Queue(_READS)
        self.waits = Queue(_WAITS)
        self.files = Queue(_FILES)

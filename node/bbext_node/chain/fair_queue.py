"""A fair queue of large requests, which keeps a busy node's mempool short.

A node commits transactions in the order in which it accepts them, so a small write waits behind all
that is in the mempool. Large requests therefore wait here, checked but not yet accepted, until the
lane has room for them. This is self-clocked fair queuing. A *flow* is one signer's requests of
about one size, and flows share the lane evenly by bytes.

The queue only chooses an order. It refuses nothing, and a request whose time is up goes on at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter

import trio

from bbext_chain.lanes.entries import INLINE_BYTES


@dataclass(eq=False)
class _Request:
    flow: tuple[bytes, int]
    size: int
    finish: int
    """The queue's clock once this request's flow has been served up to here."""
    released: trio.Event = field(default_factory=trio.Event)


class FairQueue:
    """Holds at most `max_bytes`. Beyond that, the first in line go to the mempool."""

    def __init__(self, max_bytes: int) -> None:
        self.on_wait: Callable[[], None] | None = None
        """Wakes the batcher, which calls `release`. Without a batcher, nothing waits."""
        self._max_bytes = max_bytes
        self._requests: list[_Request] = []
        self._clock = 0

    @property
    def waiting_bytes(self) -> int:
        return sum(request.size for request in self._waiting())

    async def wait(self, signer: bytes, size: int, seconds: float) -> None:
        """Return when it is this request's turn, or after `seconds`."""
        if size <= INLINE_BYTES or self.on_wait is None:
            return
        flow = signer, size.bit_length() // 2
        start = max((r.finish for r in self._waiting() if r.flow == flow), default=0)
        self._requests.append(request := _Request(flow, size, max(start, self._clock) + size))
        try:
            while self.waiting_bytes > self._max_bytes:
                self._release(min(self._waiting(), key=attrgetter("finish")))
            self.on_wait()
            with trio.move_on_after(seconds):
                await request.released.wait()
        finally:
            self._requests.remove(request)

    def release(self, room: float) -> None:
        """Let requests go until they fill `room` bytes, with those that are already on the way."""
        room -= sum(request.size for request in self._requests if request.released.is_set())
        for request in sorted(self._waiting(), key=attrgetter("finish")):
            if room <= 0:
                return
            room -= request.size
            self._release(request)

    def _waiting(self) -> list[_Request]:
        return [request for request in self._requests if not request.released.is_set()]

    def _release(self, request: _Request) -> None:
        self._clock = max(self._clock, request.finish)
        request.released.set()

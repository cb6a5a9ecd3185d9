"""Shares the event loop between clients' reads and the chain's own work."""

import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import trio

_REST_PER_WORK = 7
_CREDIT_SECONDS = 0.02


class ReadQueue:
    """Reads go one at a time, in order. While `busy`, all together get an eighth of the time."""

    def __init__(self, busy: Callable[[], bool]) -> None:
        self._busy = busy
        self._queue = trio.Lock()
        self._next_at = -math.inf

    @asynccontextmanager
    async def take(self, rest_per_work: int = _REST_PER_WORK) -> AsyncIterator[None]:
        """The block must be short, and must not wait."""
        async with self._queue:
            if self._busy() and self._next_at > trio.current_time():
                await trio.sleep_until(self._next_at)
            started = trio.current_time()
            try:
                yield
            finally:
                now = trio.current_time()
                earliest = max(self._next_at, started - _CREDIT_SECONDS)
                cost = (now - started) * (1 + rest_per_work)
                self._next_at = earliest + cost if self._busy() else now

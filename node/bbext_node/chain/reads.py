"""Shares the event loop between clients' reads and the chain's own work."""

import math
from collections.abc import AsyncIterator, Sized
from contextlib import asynccontextmanager

import trio

from bbext_chain.core.limits import TokenBucket

_REST_PER_WORK = 7
"""Reads get an eighth of a busy node's time, which keeps commits near their usual latency."""
_BURST_SECONDS = 0.02
"""A few short reads in a row need no rest between them."""
_BUSY_SECONDS = 0.5
"""A chain that has just committed is likely to commit again."""


class ReadQueue:
    """Reads go one at a time, in order. While the chain is busy, they rest in between."""

    def __init__(self, mempool: Sized) -> None:
        self._mempool = mempool
        self._queue = trio.Lock()
        self._seconds = TokenBucket(rate=1, burst=_BURST_SECONDS)
        self._committed_at = -math.inf

    def note_commit(self) -> None:
        self._committed_at = trio.current_time()

    @asynccontextmanager
    async def take(self, rest_per_work: int = _REST_PER_WORK) -> AsyncIterator[None]:
        """Wait for a place. The block must be short, and must not wait."""
        async with self._queue:
            if self._is_busy() and (delay := self._seconds.delay(trio.current_time())):
                await trio.sleep(delay)
            started = trio.current_time()
            try:
                yield
            finally:
                if self._is_busy():
                    took = trio.current_time() - started
                    self._seconds.spend(started, took * (1 + rest_per_work))
                else:
                    self._seconds.refill()

    def _is_busy(self) -> bool:
        return len(self._mempool) > 0 or trio.current_time() < self._committed_at + _BUSY_SECONDS

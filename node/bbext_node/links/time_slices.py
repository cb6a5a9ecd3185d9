"""Bounds how much of the event loop one link's reader gets.

A *time slice* is what a link does before it lets other tasks run. Large frames cost little for
their size, so a slice may hold a mebibyte of them. Small pieces and TLS records cost the same
however little they hold, and a faulty peer could send millions. Each of those counts as a *step*.
Steps end a slice early, and above a rate that no honest peer nears, they make the reader pause.
"""

from bbext_chain.core.limits import TokenBucket

SLICE_BYTES = 2**20
"""Of large frames, what a link may read or write in one time slice: about a millisecond of TLS."""
STEPS_PER_SECOND = 10_000
"""An honest peer sends a few small frames a block. A second's worth may come at once."""

_STRAY_BYTES = 32 * 1024
"""The other bytes that end a slice. It is more than a TLS record, as a read can end inside one."""
_RECORD_OVERHEAD_BYTES = 22
"""What TLS 1.3 adds to each record, by which records are counted."""
_BYTES_PER_FREE_STEP = 2048
"""Half of the smallest piece that an honest peer cuts, so that large frames never cause a pause."""


class ReadBudget:
    """Tells one link's reader when its time slice is over, and how long to pause."""

    def __init__(self) -> None:
        self._received = self._large = 0
        self._steps = TokenBucket(rate=STEPS_PER_SECOND, burst=STEPS_PER_SECOND)

    @property
    def is_mid_slice(self) -> bool:
        return self._received > 0

    def charge(self, now: float, received: int, plain: int, large: int, pieces: int) -> None:
        """Count one read.

        It took `received` bytes, which gave `plain` ones in so many `pieces`. Of those bytes,
        `large` belong to large frames.
        """
        records = (received - plain) / _RECORD_OVERHEAD_BYTES
        self._steps.spend(now, pieces + records - plain / _BYTES_PER_FREE_STEP)
        self._received += received
        self._large += large
        if not large or self._received >= min(SLICE_BYTES, self._large + _STRAY_BYTES):
            self._received = self._large = 0

    def pause(self, now: float) -> float:
        """Return the seconds until the next read."""
        return self._steps.delay(now)

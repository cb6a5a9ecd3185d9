"""How much of the event loop one link's reader gets.

Large frames cost little for their size, so a reader takes a good part of one in each turn. Small
pieces and TLS records cost the same however little they hold, and a faulty peer could send
millions. So they end a turn, and past a rate that no honest peer nears, the reader pauses.
"""

import math

TURN_BYTES = 2**20
"""Of large frames, what a link may read or write before it gives way to other tasks."""
STEPS_PER_SECOND = 10_000

_STRAY_BYTES = 32 * 1024
"""More than a TLS record, since a read can end inside one."""
_RECORD_OVERHEAD_BYTES = 22
_BYTES_PER_FREE_STEP = 2048
_BURST_SECONDS = 1.0


class ReadersTurns:
    def __init__(self) -> None:
        self._received = self._large = 0
        self._paid_at = -math.inf

    @property
    def is_mid_turn(self) -> bool:
        return self._received > 0

    def note(self, now: float, received: int, plain: int, large: int, pieces: int) -> float:
        """The seconds to pause after a read.

        It took `received` bytes, which gave `plain` ones in so many `pieces`. Of those bytes,
        `large` belong to large frames.
        """
        steps = pieces + (received - plain) / _RECORD_OVERHEAD_BYTES - plain / _BYTES_PER_FREE_STEP
        self._paid_at = max(self._paid_at, now - _BURST_SECONDS) + steps / STEPS_PER_SECOND
        self._received += received
        self._large += large
        if not large or self._received >= min(TURN_BYTES, self._large + _STRAY_BYTES):
            self._received = self._large = 0
        return max(self._paid_at - now, 0)

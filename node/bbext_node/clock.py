"""The clock by which a node dates and judges proposals."""

import time
from collections.abc import Callable

from bbext_chain.consensus.engine import MAX_TIME


class NetworkClock:
    def __init__(self) -> None:
        self.own: Callable[[], int] = _system_time
        """This machine's clock, in nanoseconds since 1970."""

    def read(self) -> int:
        """Return the time in microseconds since 1970, within the range that a block can hold."""
        return min(max(self.own() // 1000, 0), MAX_TIME)


def _system_time() -> int:
    # The name is looked up at each call, since a virtual clock replaces it.
    return time.time_ns()

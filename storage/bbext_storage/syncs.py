"""Every wait for the disk goes through here, to be timed. A slow disk is named in the log."""

import logging
import math
import os
import threading
import time
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path

BOUNDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, math.inf)
SLOW_SECONDS = 1.0

_WARNING_INTERVAL_SECONDS = 60

logger = logging.getLogger(__name__)


class SyncTimes:
    """A histogram of how long syncs take. Any thread may add to it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._counts = [0] * len(BOUNDS)
        self._seconds = 0.0
        self._slow = 0
        self._warned_at = -math.inf

    def add(self, path: Path, started: float, ended: float) -> None:
        seconds = ended - started
        with self._lock:
            self._counts[bisect_left(BOUNDS, seconds)] += 1
            self._seconds += seconds
            if seconds < SLOW_SECONDS:
                return
            self._slow += 1
            if ended - self._warned_at < _WARNING_INTERVAL_SECONDS:
                return
            self._warned_at = ended
        logger.warning(
            "the disk is slow: a sync of %s took %.1f s (slow syncs so far: %d); "
            "votes and commits wait for syncs, so check what else uses the disk",
            path,
            seconds,
            self._slow,
        )

    def totals(self) -> tuple[list[int], float]:
        """How many syncs took at most each of `BOUNDS`, and the seconds of all together."""
        with self._lock:
            return list(accumulate(self._counts)), self._seconds


TIMES = SyncTimes()
"""The syncs of this process."""


@contextmanager
def timed(path: Path) -> Iterator[None]:
    started = time.monotonic()
    try:
        yield
    finally:
        TIMES.add(path, started, time.monotonic())


def sync_file(descriptor: int, path: Path) -> None:
    with timed(path):
        os.fdatasync(descriptor)


def sync_path(path: Path) -> None:
    """Sync a file that is not open here, or the names in a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with timed(path):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)

"""Disk work that nothing waits for, kept off the path from one height to the next."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

# The next proposal is synced right after a commit, and should have the disk to itself.
_HEAD_START_SECONDS = 0.15


class Chores:
    """Runs one chore at a time in a thread, so that none can pile up."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._hurry = threading.Event()
        self._running: Future[None] | None = None

    def start(self, chore: Callable[[], None]) -> None:
        def run() -> None:
            self._hurry.wait(_HEAD_START_SECONDS)
            chore()

        self.finish()
        self._hurry.clear()
        self._running = self._thread.submit(run)

    def finish(self) -> None:
        """Wait for the last chore, and raise what it raised."""
        running, self._running = self._running, None
        if running:
            self._hurry.set()
            running.result()

    def close(self) -> None:
        self._hurry.set()
        self._thread.shutdown()

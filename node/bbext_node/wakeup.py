"""Sharing the event loop: waking tasks, and giving way to them."""

import math
from collections.abc import Iterable

import trio

_STEPS_PER_SLICE = 64
"""This many signature checks take a few milliseconds, which a vote can wait."""


class Wakeup:
    """An event that can be raised again and again. Wait for it in a loop around the condition."""

    def __init__(self) -> None:
        self._waiters = trio.lowlevel.ParkingLot()

    def notify(self) -> None:
        self._waiters.unpark_all()

    async def wait(self, deadline: float | None = None) -> None:
        """Return at the next `notify`, or at `deadline` on trio's clock."""
        if deadline is None or deadline == math.inf:
            await self._waiters.park()
        else:
            with trio.move_on_at(deadline):
                await self._waiters.park()
        # A task that is cancelled after it was woken must not act on what it waited for.
        await trio.lowlevel.checkpoint_if_cancelled()


async def cooperatively(steps: Iterable[None]) -> None:
    """Run a long series of steps, such as signature checks, letting other tasks in between."""
    for count, _ in enumerate(steps, 1):
        if count % _STEPS_PER_SLICE == 0:
            await trio.lowlevel.checkpoint()

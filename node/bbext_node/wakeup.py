"""Waking tasks when something has changed."""

import math

import trio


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

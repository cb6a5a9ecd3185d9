"""Clocks for an engine's run. Time passes between events, and now and then a long outage does."""

from random import Random

from bbext_chain.consensus.engine import MAX_TIME
from bbext_chain.core.clock import Clock

# In microseconds: the work of one event; a stall near the limit of `fast`; a day with no quorum.
_EVENT, _STALL, _OUTAGE = 200, 4_000_000, 86_400_000_000


class Timeline:
    """The true time, in microseconds since the run began."""

    def __init__(self, seed: int) -> None:
        self.elapsed = 0
        self._random = Random(f"time {seed}")
        self._pause_chance = self._random.choice((0, 0.01, 0.1, 0.5))

    def advance(self) -> None:
        is_pause = self._random.random() < self._pause_chance
        longest = self._random.choice((_STALL, _OUTAGE)) if is_pause else _EVENT
        self.elapsed += self._random.randint(0, longest)


class RunningClock(Clock):
    """Runs on from the time that it was last set to."""

    def __init__(self, timeline: Timeline) -> None:
        super().__init__()
        self._timeline = timeline

    def set(self, time: int) -> None:
        super().set(time - self._timeline.elapsed)

    def read(self) -> int:
        return min(super().read() + self._timeline.elapsed, MAX_TIME)

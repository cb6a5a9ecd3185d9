"""One limit for all of a node's links, which keeps the queue on their shared uplink short.

Each TCP connection takes the uplink for its own. Together they overflow its queue, so that votes
wait behind lost packets, and some links are starved while others run ahead. When every busy link
shows a standing queue, the bottleneck is one that they share, and what they deliver is its
capacity. From then on they get equal parts of a limit: a little less than the capacity while the
queue is long, and a little more while it is short.

The limit never falls far below what the links have lately delivered, so other programs' traffic
cannot push it down quickly, and no peer can do so alone.
"""

import math
from collections import deque
from statistics import fmean
from typing import NamedTuple

_SHORTEST_STEP_SECONDS = 0.05
"""A step lasts a round trip, to see the last one's effect, but long enough to measure a rate."""
_QUEUE_SECONDS = 0.035
"""The queue to aim at. Less can be the doing of delayed acknowledgements and bursts alone."""
_FULL_SECONDS = 0.05
"""A queue that stays longer than this for several steps shows that the uplink is full."""
_DRAIN_SECONDS = 0.4
"""The time in which to drain or fill the queue: several steps, since their effect shows late."""
_FLOOR = 0.85
"""The limit stays above this part of the best recent rate, which leaves room to drain a queue."""
_NEARLY = 0.9
"""At this part of the limit the links count as held back, since TCP's pace is never steady."""
_SLOW = 0.5
"""A link that delivers less than this part of what the fastest does has a bottleneck of its own."""
_CALM_STEPS, _RISE = 4, 0.05
"""After so many steps held back without a queue, each adds this to the gain, to find capacity."""
_FORGET_SECONDS = 2.0
"""A limit ends when no rate has been measured for so long. The links were idle, or the limit is so
low that they hardly write, and then nothing could raise it."""
_STEPS_PER_RATE = 3
"""A rate is the mean over so many steps, since acknowledgements come in bursts."""
_REMEMBERED_RATES = 50
"""A few seconds' worth: longer than a burst of other traffic, yet a slower line soon counts."""


class Reading(NamedTuple):
    """Of one busy link: the bytes delivered since the last, and round trips in seconds."""

    delivered: int
    round_trip: float
    least_round_trip: float


class _Step(NamedTuple):
    seconds: float
    delivered: int
    queue: float
    use: float


class Limit:
    """The rate that all of a node's links share. It is infinite until they first queue."""

    def __init__(self) -> None:
        self.rate = math.inf
        """In bytes a second."""
        self.use = 1.0
        """The part of their shares that the links can use. What a slow one leaves, others get."""
        self.due = 0.0
        """When it wants the next readings."""
        self._last = self._measured_at = -math.inf
        self._steps: deque[_Step] = deque(maxlen=_STEPS_PER_RATE)
        self._rates: deque[float] = deque(maxlen=_REMEMBERED_RATES)
        self._calm = 0

    def step(self, now: float, readings: list[Reading]) -> None:
        pause = max(min(r.least_round_trip for r in readings), _SHORTEST_STEP_SECONDS)
        seconds, self._last, self.due = now - self._last, now, now + pause
        if seconds > _STEPS_PER_RATE * pause:
            self._steps.clear()
            self.use = 1.0
            if now - self._measured_at > _FORGET_SECONDS:
                self.rate = math.inf
                self._rates.clear()
            return
        queues = [reading.round_trip - reading.least_round_trip for reading in readings]
        queue = min(queues) if len(queues) > 1 else 0.0
        sizes = [reading.delivered for reading in readings]
        use = fmean(1 if size >= _SLOW * max(sizes) else size / max(sizes) for size in sizes)
        self._steps.append(_Step(seconds, sum(sizes), queue, use))
        if len(steps := self._steps) < _STEPS_PER_RATE:
            return
        self.use, self._measured_at = max(step.use for step in steps), now
        rate = sum(step.delivered for step in steps) / sum(step.seconds for step in steps)
        standing = min(step.queue for step in steps)
        best = max(self._rates, default=math.inf)
        # Only a full uplink shows that the capacity is lower than it was.
        if rate > best or (rate and standing > _FULL_SECONDS):
            self._rates.append(rate)
        is_held_back = rate >= _NEARLY * best
        self._calm = self._calm + is_held_back if standing < _QUEUE_SECONDS else 0
        gain = (_QUEUE_SECONDS - queue) / _DRAIN_SECONDS + _RISE * max(self._calm - _CALM_STEPS, 0)
        self.rate = max(self._rates, default=math.inf) * min(max(1 + gain, _FLOOR), 2)

"""One limit for all of a node's links, which keeps the queue on their shared uplink short.

Each TCP connection takes the uplink for its own. Together they overflow its queue, so that votes
wait behind lost packets, and some links are starved while others run ahead. When every busy link
shows a queue, the bottleneck is one that they share. From then on they get equal parts of a limit,
which falls while there is a queue and rises while there is none.

The limit never falls far below what the links have lately delivered, so other programs' traffic
cannot push it down quickly, and no peer can do so alone.
"""

import math
from collections import deque
from typing import NamedTuple

_SHORTEST_STEP_SECONDS = 0.05
"""A step lasts a round trip, to see the last one's effect, but long enough to measure a rate."""
_QUEUE_SECONDS = 0.045
"""Less than this can be the doing of delayed acknowledgements alone."""
_FALL = 0.93
"""The factor for a step with a queue. It is gentle, so the queue drains and the link stays full."""
_RISE = 0.03
"""The gain in a step without one: less than a fall, so that one fall undoes an overshoot."""
_FLOOR = 0.9
"""The limit stays above this part of the best recent rate, leaving a tenth to drain a queue."""
_CALM_STEPS = 2
"""After so many steps without a queue, the gain grows with each, to find new capacity soon."""
_STEPS_PER_RATE = 4
"""A rate is the mean over so many steps, since acknowledgements come in bursts."""
_REMEMBERED_RATES = 50
"""A few seconds' worth: longer than a burst of other traffic, yet a slower line soon counts."""


class Reading(NamedTuple):
    """Of one busy link: the bytes delivered since the last, and round trips in seconds."""

    delivered: int
    round_trip: float
    least_round_trip: float


class Limit:
    """The rate that all of a node's links share. It is infinite until they first queue."""

    def __init__(self) -> None:
        self.rate = math.inf
        """In bytes a second."""
        self.due = 0.0
        """When it wants the next readings."""
        self._last = -math.inf
        self._steps: deque[tuple[float, int]] = deque(maxlen=_STEPS_PER_RATE)
        self._rates: deque[float] = deque(maxlen=_REMEMBERED_RATES)
        self._calm = 0

    def step(self, now: float, readings: list[Reading], *, reached: bool) -> None:
        """Adjust the rate. `reached` says whether it has held a link back since the last step."""
        pause = max(min(r.least_round_trip for r in readings), _SHORTEST_STEP_SECONDS)
        seconds, self._last, self.due = now - self._last, now, now + pause
        if seconds > _STEPS_PER_RATE * pause:
            self._steps.clear()
            return
        self._steps.append((seconds, sum(reading.delivered for reading in readings)))
        rate = sum(size for _, size in self._steps) / sum(span for span, _ in self._steps)
        queue = min(reading.round_trip - reading.least_round_trip for reading in readings)
        if queue > _QUEUE_SECONDS and len(readings) > 1:
            self._calm = 0
            self._rates.append(rate)
            best = max(self._rates)
            self.rate = max(min(self.rate * _FALL, 2 * best), best * _FLOOR) or math.inf
        elif reached and queue <= _QUEUE_SECONDS:
            self._calm += 1
            self._rates.append(rate)
            # More would not be used, and would take long to give back.
            most = max(self.rate, 2 * len(readings) * max(self._rates))
            self.rate = min(self.rate * (1 + _RISE * max(self._calm - _CALM_STEPS, 1)), most)

"""Backing off and limiting a rate. Neither reads a clock: the caller passes the time."""

import math


class Backoff:
    """Exponential backoff: delays that double from `first` up to `longest`."""

    def __init__(self, first: float, longest: float) -> None:
        self._first = self._delay = min(first, longest)
        self._longest = longest

    def next(self) -> float:
        """Return the delay after one more failure."""
        delay = self._delay
        self._delay = min(2 * delay, self._longest)
        return delay

    def reset(self) -> None:
        self._delay = self._first


class TokenBucket:
    """Gains `rate` tokens for each unit of time, holds at most `burst`, and starts full.

    Spending may overdraw it, since a cost is often known only afterwards. The time can be any
    quantity that only rises, such as seconds, or bytes sent.
    """

    def __init__(self, rate: float, burst: float) -> None:
        self._rate = rate
        self._burst = burst
        self._full_at = -math.inf

    @property
    def ready_at(self) -> float:
        """The time from which the bucket is not overdrawn."""
        return self._full_at - self._burst / self._rate

    def delay(self, now: float) -> float:
        """Return how long the bucket stays overdrawn."""
        return max(self.ready_at - now, 0.0)

    def spend(self, now: float, tokens: float) -> None:
        self._full_at = max(self._full_at, now) + tokens / self._rate

    def try_spend(self, now: float, tokens: float) -> bool:
        """Spend `tokens` if any are left. Return whether there were."""
        if now <= self.ready_at:
            return False
        self.spend(now, tokens)
        return True

    def refill(self) -> None:
        self._full_at = -math.inf

"""What the operator is told about the links. No peer or stranger can flood the log through it."""

import logging
import math
from collections import defaultdict
from collections.abc import Hashable, Mapping

import trio

from bbext_chain.core.limits import TokenBucket
from bbext_node.links.party import Party
from bbext_node.links.secure import Traffic

CLOCK_TOLERANCE_SECONDS = 1
"""Half of what a voter allows a leader, so an operator hears of a drift before it matters."""
STANDING_SECONDS = 20

_REPEAT_SECONDS = 300
_LINE_SECONDS = 60
_LINES_AT_ONCE = 3
_UNITS = (("years", 365.25 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60))

logger = logging.getLogger(__name__)


class _Topic:
    """Logs a few new texts at once and then one a minute, and the same text every five minutes."""

    def __init__(self) -> None:
        self.last = ""
        self._logged_at = -math.inf
        self._lines = TokenBucket(1 / _LINE_SECONDS, _LINES_AT_ONCE - 1)

    def log(self, text: str) -> None:
        now = trio.current_time()
        is_due = text != self.last or now >= self._logged_at + _REPEAT_SECONDS
        if is_due and not self._lines.delay(now):
            self.last, self._logged_at = text, now
            self._lines.spend(now, 1)
            logger.warning("%s", text)


class Health:
    def __init__(self, parties: Mapping[int, Party], traffic: Mapping[int, Traffic]) -> None:
        self._parties = parties
        self._traffic = traffic
        self._topics: defaultdict[Hashable, _Topic] = defaultdict(_Topic)
        self._standing: dict[Hashable, tuple[str, float]] = {}

    def warnings(self) -> list[str]:
        now = trio.current_time()
        return [text for text, until in self._standing.values() if now < until]

    def warn(self, topic: Hashable, text: str, *, lasting: bool = False) -> None:
        """Raise a warning, or keep it standing. It is logged only as it is raised."""
        now = trio.current_time()
        if topic not in self._standing or self._standing[topic][1] <= now:
            logger.warning("%s", text)
        self._standing[topic] = text, math.inf if lasting else now + STANDING_SECONDS

    def log(self, topic: Hashable, text: str) -> None:
        self._topics[topic].log(text)

    def linked(self, peer: int) -> None:
        self._traffic[peer].problem = None
        self._topics[peer].last = ""

    def unlinked(self, peer: int, cause: str, *, log: bool = False) -> None:
        name, _, address, _ = self._parties[peer]
        problem = f"{name} at {address} {cause}" if address else f"{name} {cause}"
        self._traffic[peer].problem = problem
        self._traffic[peer].clock_offset = None
        if log:
            self.log(peer, problem)

    def check_clock(self, peer: int, doubt: float) -> None:
        offset = self._traffic[peer].clock_offset or 0
        if abs(offset) - doubt <= CLOCK_TOLERANCE_SECONDS:
            self._standing.pop(("clock", peer), None)
            return
        alike = sum(
            abs(traffic.clock_offset - offset) < abs(offset) / 2
            for traffic in self._traffic.values()
            if traffic.clock_offset is not None
        )
        advice = "check the time on both machines"
        if alike > sum(party.address is not None for party in self._parties.values()) / 2:
            advice = "most nodes agree with it, so correct the time on this machine"
        text = (
            f"the clock of {self._parties[peer].name} is {span_in_words(abs(offset))} "
            f"{'ahead of' if offset > 0 else 'behind'} this node's; {advice}"
        )
        if ("clock", peer) not in self._standing:
            self.log(("clock", peer), text)
        self._standing["clock", peer] = text, trio.current_time() + STANDING_SECONDS


def span_in_words(seconds: float) -> str:
    unit, size = next(((u, size) for u, size in _UNITS if seconds >= size), ("seconds", 1))
    return f"{seconds / size:.1f} {unit}"

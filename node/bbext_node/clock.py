"""The clock by which a node dates and judges proposals.

Leaders and voters whose clocks differ by over two seconds would send every height to the fallback.
So a node reads the median of its own clock and those of its linked validators, which heartbeats
measure. With 2t + 1 clocks or more, that median lies between two honest ones. With fewer, the node
reads its own.

Each peer's clock is taken to be as near to this node's as its measurement allows. If the honest
clocks are true, they then all count as exactly this node's, and t liars cannot move the median.
"""

import logging
import math
import time
from collections.abc import Callable
from statistics import median_low

import trio

from bbext_chain.consensus.engine import MAX_TIME
from bbext_chain.core.committee import Committee
from bbext_node.links.health import span_in_words
from bbext_node.links.secure import Traffic
from bbext_node.peers import Peers

_SLACK_SECONDS = 0.1
"""A clock this near counts as equal: synchronised clocks are nearer, and no vote turns on it."""
_FRESH_SECONDS = 0.1
"""A median serves this long. Each of n packets reads the clock, and a median costs n steps."""
_AHEAD_SECONDS = 5
"""A block may be this far ahead with no warning. A faulty leader alone can add two seconds."""

logger = logging.getLogger(__name__)


class NetworkClock:
    def __init__(self) -> None:
        self.own: Callable[[], int] = _system_time
        """This machine's clock, in nanoseconds since 1970."""
        self._peers: Peers = {}
        self._committee = Committee.of(1)
        self._was_ahead = False
        self._corrected_at, self._behind = -math.inf, 0.0

    def begin_epoch(self, peers: Peers, committee: Committee) -> None:
        self._peers, self._committee = peers, committee
        self._corrected_at = -math.inf

    def read(self) -> int:
        """Return the time in microseconds since 1970, within the range that a block can hold."""
        own = self.own()
        if not 0 <= own / 1e9 - self._corrected_at < _FRESH_SECONDS:
            self._corrected_at, self._behind = own / 1e9, self._correction(own / 1e9)
        return min(max(own // 1000 + round(self._behind * 1e6), 0), MAX_TIME)

    def seconds_ahead(self, block_time: int) -> float:
        """Return how far in the future a block is dated, or 0."""
        return max(block_time - self.read(), 0) / 1e6

    def warnings(self, last_block_time: int) -> list[str]:
        """Warn if the chain is dated in the future. Block times must rise, so it stays there."""
        ahead = self.seconds_ahead(last_block_time)
        if ahead <= _AHEAD_SECONDS:
            return []
        return [
            f"the last block is dated {span_in_words(ahead)} ahead of this node's clock. Block "
            "times never fall, so if this clock is right, new receipts are dated too late until "
            "that time comes: they prove a commit and its order, but not its time. Check the "
            "validators' time source"
        ]

    def log_if_ahead(self, last_block_time: int) -> None:
        """Log that warning as it arises, and not again while it stands."""
        warnings = self.warnings(last_block_time)
        if warnings and not self._was_ahead:
            logger.warning("%s", *warnings)
        self._was_ahead = bool(warnings)

    def _correction(self, own_seconds: float) -> float:
        """Return the seconds by which the median clock is ahead of this machine's."""
        offsets = [
            _least_offset(peer.traffic, own_seconds)
            for peer in self._peers.values()
            if peer.height is not None and peer.traffic.clock_offset is not None
        ]
        if len(offsets) + 1 < self._committee.honest_majority:
            return 0
        # Of two middle clocks, all nodes take the earlier, since a block dated ahead stays ahead.
        return median_low([0, *offsets])


def _least_offset(traffic: Traffic, own_seconds: float) -> float:
    """Return the seconds by which a peer's clock is certainly ahead, or if negative, behind."""
    assert traffic.clock_offset is not None
    step = 0.0
    if traffic.clock_origin is not None:
        # Since the measurement, this machine's clock may have been set. Or the machine may have
        # slept, which looks the same but leaves the offset as it was. The doubt covers both.
        step = own_seconds - trio.current_time() - traffic.clock_origin
    offset = traffic.clock_offset - step / 2
    doubt = traffic.clock_doubt + abs(step) / 2 + _SLACK_SECONDS
    return math.copysign(max(abs(offset) - doubt, 0), offset)


def _system_time() -> int:
    # The name is looked up at each call, since a virtual clock replaces it.
    return time.time_ns()

"""When the links have room for another batch, and for how large a one.

Batches wait in the mempool and not on the links, where repair would queue behind them.
"""

import math

import trio

from bbext_node import tuning
from bbext_node.peers import Peers, round_trip
from bbext_node.validator.lanes import LaneDriver


class Pacing:
    def __init__(self, driver: LaneDriver, peers: Peers, max_bytes: int) -> None:
        self._max_bytes = min(max_bytes, driver.bounds.batch)
        self._driver = driver
        self._committee = driver.machine.committee
        self._peers = peers
        self._sent_at = trio.current_time()
        self._rate = 0.0

    @property
    def poll_seconds(self) -> float:
        least, most = tuning.LINK_POLL_SECONDS
        return min(max(round_trip(self._peers, self._committee) / 4, least), most)

    @property
    def batch_bytes(self) -> int:
        wanted = max(int(self._rate * tuning.BATCH_SECONDS), tuning.LEAST_BATCH_BYTES)
        return min(wanted, self._max_bytes)

    def has_room(self) -> bool:
        """Return whether a quorum's links, counting this node, hold less than half a batch."""
        backlog = max(self.batch_bytes, tuning.LEAST_BATCH_BYTES) // 2
        linked = (peer for number, peer in self._peers.items() if self._driver.can_send(number))
        return sum(peer.queued < backlog for peer in linked) + 1 >= self._committee.quorum

    def note_sent(self, size: int) -> None:
        now = trio.current_time()
        kept = math.exp((self._sent_at - now) / tuning.RATE_SECONDS)
        self._rate = self._rate * kept + size / tuning.RATE_SECONDS
        self._sent_at = now

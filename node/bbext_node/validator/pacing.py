"""When the links have room for another batch, and for how large a one.

Batches wait in the mempool and not on the links, where repair would queue behind them.

TCP shares an uplink unevenly, and a peer that gets too little falls behind for good. So once a
quorum's links have room, the lane waits for the others too, which leaves them the uplink. That wait
is at most as long as the quorum's was, and is not for a peer that is several batches behind all the
same. A link that is slow for a few seconds so costs some time, and no repairs.
"""

import math

import trio

from bbext_chain.extension.suite import Mode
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
        self._deadline: float | None = None
        self._rate = self._backlog = 0.0

    @property
    def poll_seconds(self) -> float:
        least, most = tuning.LINK_POLL_SECONDS
        return min(max(round_trip(self._peers, self._committee) / 4, least), most)

    @property
    def batch_bytes(self) -> int:
        wanted = max(int(self._rate * tuning.BATCH_SECONDS), tuning.LEAST_BATCH_BYTES)
        return min(wanted, self._max_bytes)

    def has_room(self) -> bool:
        linked = set(filter(self._driver.can_send, self._peers))
        backlog = max(self._backlog, tuning.LEAST_LINK_BACKLOG_BYTES)
        full = {peer for peer in linked if self._peers[peer].queued >= backlog}
        if len(linked - full) + 1 < self._committee.quorum:
            return False
        now = trio.current_time()
        if self._deadline is None:
            self._deadline = now + min(now - self._sent_at, tuning.SLOW_LINK_SECONDS)
        hopeless = tuning.HOPELESS_BATCHES * self.batch_bytes
        behind = self._driver.machine.author.behind
        given_up = {peer for peer in behind if self._peers[peer].queued >= hopeless}
        return full <= given_up or now >= self._deadline

    def note_sent(self, size: int, mode: Mode) -> None:
        now = trio.current_time()
        kept = math.exp((self._sent_at - now) / tuning.RATE_SECONDS)
        self._rate = self._rate * kept + size / tuning.RATE_SECONDS
        self._sent_at, self._deadline = now, None
        self._backlog = self._rate * tuning.LINK_BACKLOG_SECONDS
        if mode is Mode.RELAY:
            # A link gets only a shard of a batch, and none of some, so it holds one in reserve.
            self._backlog = (self._backlog + size) / self._committee.quorum

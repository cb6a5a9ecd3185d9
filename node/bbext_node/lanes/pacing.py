"""When the links have room for another batch.

Batches wait in the mempool and not on the links, where repair would queue behind them.

TCP shares an uplink unevenly, and a peer that gets too little falls behind for good. So once a
quorum's links have room, the lane waits for the others too, which leaves them the uplink. That wait
is at most as long as the quorum's was, and is not for a peer that has missed a grace period.
"""

import trio

from bbext_chain.ledger.genesis import MIB
from bbext_node.lanes.driver import LaneDriver
from bbext_node.links.mesh import Mesh
from bbext_node.peers import Peers, round_trip

_QUEUED_BYTES = MIB // 2
_POLL_SECONDS = (0.002, 0.02)
_LONGEST_WAIT_SECONDS = 1.0


class Pacing:
    def __init__(self, driver: LaneDriver, peers: Peers, mesh: Mesh) -> None:
        self._driver = driver
        self._committee = driver.machine.committee
        self._peers = peers
        self._mesh = mesh
        self._sent_at = trio.current_time()
        self._deadline: float | None = None

    @property
    def poll_seconds(self) -> float:
        least, most = _POLL_SECONDS
        return min(max(round_trip(self._peers, self._committee) / 4, least), most)

    def has_room(self) -> bool:
        linked = set(filter(self._driver.can_send, self._peers))
        full = {peer for peer in linked if self._mesh.queued(peer) >= _QUEUED_BYTES}
        if len(linked - full) + 1 < self._committee.quorum:
            return False
        now = trio.current_time()
        if self._deadline is None:
            self._deadline = now + min(now - self._sent_at, _LONGEST_WAIT_SECONDS)
        return full <= self._driver.machine.author.behind or now >= self._deadline

    def note_sent(self) -> None:
        self._sent_at, self._deadline = trio.current_time(), None

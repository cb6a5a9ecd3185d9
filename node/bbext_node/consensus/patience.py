"""When the engine's timers fire. Safety never depends on it; bytes and latency do.

A timer waits for a quiet spell, not for a fixed time: while a large frame is arriving from the
peer that it waits for, it does not run, so a slow link sets off no repair and loses no proposal.
Nobody waits for a peer that is down or far behind.
"""

from collections import Counter

import trio

from bbext_chain.consensus.engine import Decision
from bbext_chain.core.step import Timer, Wait
from bbext_node.peers import Peers

_QUIET_SECONDS = {Wait.GRACE: 0.1, Wait.PATIENCE: 0.5, Wait.LEADER: 0.5}
_MAX_QUIET_SECONDS = 5.0
_MAX_DOUBLINGS = 4
_DISFAVOUR_HEIGHTS = 32


class Patience:
    def __init__(self, peers: Peers, max_wait: float) -> None:
        self._peers = peers
        self._max_wait = max_wait
        self._height = 0
        self._started: float | None = None
        self._set_at: dict[Timer, float] = {}
        self._given_up: set[int] = set()
        self._losses: Counter[int] = Counter()
        self._disfavoured_until: Counter[int] = Counter()
        self.block_seconds = 0.0
        """How long the last block took to run and store here, and so about how long elsewhere."""

    def begin(self, height: int, last: Decision | None) -> None:
        """Start a height. A peer whose proposal was given up on gets longer next time.

        One that keeps missing all the same is faulty or hopelessly slow, and for a while gets only
        the shortest wait. Its transactions commit by handover.
        """
        winners = {proposer for proposer, _ in last.payloads} if last else set()
        for peer in winners:
            del self._losses[peer]
        for peer in self._given_up - winners:
            self._losses[peer] += 1
            if self._losses[peer] > _MAX_DOUBLINGS:
                del self._losses[peer]
                self._disfavoured_until[peer] = height + _DISFAVOUR_HEIGHTS
        self._height, self._started = height, None
        self._set_at.clear()
        self._given_up.clear()

    def note_activity(self) -> None:
        if self._started is None:
            self._started = trio.current_time()

    def deadline(self, timer: Timer) -> float | None:
        """When `timer` is due as things stand, or None if there is nobody to wait for."""
        set_at = self._set_at.setdefault(timer, trio.current_time())
        peer = None if timer.peer is None else self._peers.get(timer.peer)
        quiet = _QUIET_SECONDS.get(timer.wait, 1.0)
        if peer is not None:
            if not peer.has_reached(self._height - 2):
                return None
            if self._height < self._disfavoured_until[peer.index] and timer.attempt == 0:
                return set_at + quiet
            quiet *= 1 << self._losses[peer.index]
        quiet *= 1 << min(timer.attempt // (len(self._peers) + 1), _MAX_DOUBLINGS)
        if timer.attempt == 0:
            quiet += set_at - min(self._started or set_at, set_at)
        quiet = min(quiet + 2 * self.block_seconds, _MAX_QUIET_SECONDS)
        return min(max(set_at, self._flowing_at(timer)) + quiet, set_at + self._max_wait)

    def note_fired(self, timer: Timer, waited: bool) -> None:
        waited_for = trio.current_time() - self._set_at.pop(timer)
        if waited and timer.peer is not None and timer.wait is not Wait.PATIENCE:
            if self._height >= self._disfavoured_until[timer.peer]:
                self._given_up.add(timer.peer)
            if waited_for >= self._max_wait:
                self._losses[timer.peer] = _MAX_DOUBLINGS

    def _flowing_at(self, timer: Timer) -> float:
        """When a large frame that the timer may be waiting for last made progress."""
        traffic = [peer.traffic for peer in self._peers.values()]
        if timer.peer is not None and timer.peer not in self._peers:
            return max((link.large_sent_at for link in traffic), default=0.0)
        if timer.peer is None or timer.wait is Wait.LEADER:
            return max((link.large_received_at for link in traffic), default=0.0)
        return self._peers[timer.peer].traffic.large_received_at

"""The pacemaker: when a node opens a height, and when the engine's timers fire.

Safety never depends on it, and no wait here grows with what a peer has done.

A node opens a height when it has work, or when t + 1 peers have entered it, since one of those is
honest. It follows fewer peers after a second: an honest one may be alone there, because its lane
needs room or an author has shown an entry to it alone. So a faulty validator can cause empty
blocks, and a budget holds them to about one a second.

A height carries only short messages, so a timer lasts a few round trips, which no faulty peer can
stretch. Nobody waits for a peer that is down or far behind, and for a few turns nobody waits for a
leader whose height took the slow way.
"""

import math
from collections.abc import Sized

import trio

from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.limits import TokenBucket
from bbext_chain.core.step import Timer, Wait
from bbext_chain.lanes.entries import Label
from bbext_node import tuning
from bbext_node.peers import Peers, answer_seconds
from bbext_node.validator.height import Height

_ANSWERS = {
    Wait.GRACE: tuning.GRACE_ANSWERS,
    Wait.PATIENCE: tuning.PATIENCE_ANSWERS,
    Wait.LEADER: tuning.LEADER_ANSWERS,
}


class LeaderReputation:
    """Which leaders get no time, because their last height took the slow way.

    Skipping a leader delays none of its writes: the next leader proposes them.
    """

    def __init__(self, committee: Committee) -> None:
        self._committee = committee
        self._skipped_until: dict[PartyId, int] = {}

    def is_skipped(self, leader: PartyId, height: int) -> bool:
        return height <= self._skipped_until.get(leader, -1)

    def note_slow(self, leader: PartyId, height: int) -> None:
        skipped = {peer: end for peer, end in self._skipped_until.items() if end > height}
        skipped.setdefault(leader, height + tuning.SKIPPED_TURNS * self._committee.n)
        # With more than t, one is honest, so the oldest gets its turns back.
        if len(skipped) > self._committee.t:
            del skipped[next(iter(skipped))]
        self._skipped_until = skipped


class Pacemaker:
    def __init__(self, peers: Peers, committee: Committee, max_wait: float) -> None:
        self._peers = peers
        self._committee = committee
        self._max_wait = max_wait
        self._missed_at = -math.inf
        """The last height in which a wait for everybody was in vain."""
        self._reputation = LeaderReputation(committee)
        self._empty_blocks = TokenBucket(1 / tuning.FOLLOW_SECONDS, tuning.EMPTY_BLOCKS_AT_ONCE)
        self._follow_at = math.inf
        self._passed_over: set[Label] = set()
        self.begin(0.0)

    def opening_time(self, has_work: bool, entered: Sized) -> float:
        """Return when to open the next height, which the peers `entered` have opened."""
        if len(entered) >= self._committee.one_honest:
            return -math.inf
        if len(entered):
            self._follow_at = min(self._follow_at, trio.current_time() + tuning.FOLLOW_SECONDS)
        return self._empty_blocks.ready_at if has_work else self._follow_at

    def note_block(self) -> None:
        """Move on after a block that had transactions, or was due for another reason."""
        self._follow_at, self._passed_over = math.inf, set()

    def note_empty_block(self, work: set[Label]) -> None:
        """Move on after a wasted block, which has left `work` waiting.

        Work that an earlier empty block has also left is not charged again. Otherwise t faulty
        leaders in a row could each hold up an honest write for a second.
        """
        if work.isdisjoint(self._passed_over):
            self._empty_blocks.try_spend(trio.current_time(), 1)
        self._follow_at, self._passed_over = math.inf, work

    def begin(self, block_seconds: float) -> None:
        """Start a height. A peer may be busy with the last block for `block_seconds`."""
        self.opened_at = trio.current_time()
        self._quorum_at = math.inf
        self._block_seconds = block_seconds
        self._deadlines: dict[Timer, float] = {}
        self._overdue: set[Timer] = set()
        self._first_leader: Timer | None = None

    def note_quorum(self) -> None:
        """Note that a quorum has entered. Any wait for that was not the leader's doing."""
        self._quorum_at = min(self._quorum_at, trio.current_time())

    def note_decision(self, height: int) -> None:
        timer, took = self._first_leader, trio.current_time() - self._quorum_at
        is_slow = timer and took > tuning.SLOW_LEADER_WAITS * self._duration(timer)
        if timer and timer.peer is not None and is_slow:
            self._reputation.note_slow(timer.peer, height)

    def fire_due(self, height: Height) -> float:
        """Fire the timers that are due or not worth waiting for. Return when to look again."""
        now, soonest, recheck = trio.current_time(), math.inf, tuning.RECHECK_SECONDS
        for timer in list(height.timers):
            if timer not in self._deadlines:
                self._deadlines[timer] = now + self._duration(timer)
                if _awaits_first_leader(timer):
                    self._first_leader = timer
            elif timer not in self._overdue and now - self._deadlines[timer] > recheck:
                self._overdue.add(timer)
                self._deadlines[timer] = now + recheck
            if now < self._deadlines[timer] and self._is_worth_waiting(timer, height.number):
                soonest = min(soonest, self._deadlines[timer])
            else:
                if now >= self._deadlines.pop(timer) and _awaits_all(timer) and not height.decision:
                    self._missed_at = height.number
                height.fire(timer)
                soonest = now
        return soonest

    def _duration(self, timer: Timer) -> float:
        answers = _ANSWERS.get(timer.wait, tuning.OTHER_ANSWERS)
        seconds = answers * answer_seconds(self._peers, self._committee)
        doublings = min(timer.attempt // self._committee.n, tuning.TIMEOUT_DOUBLINGS)
        return min((seconds + 2 * self._block_seconds) * (1 << doublings), self._max_wait)

    def _is_worth_waiting(self, timer: Timer, height: int) -> bool:
        if _awaits_all(timer) and height <= self._missed_at + tuning.UNANIMITY_HEIGHTS:
            return False
        if timer.peer is None:
            # A grace period that names no peer is for all of them.
            awaited = list(self._peers.values()) if timer.wait is Wait.GRACE else []
        elif _awaits_first_leader(timer) and self._reputation.is_skipped(timer.peer, height):
            return False
        else:
            awaited = [self._peers[timer.peer]] if timer.peer in self._peers else []
        return all(peer.has_reached(height - tuning.HEIGHTS_AHEAD) for peer in awaited)


def _awaits_all(timer: Timer) -> bool:
    return timer.wait is Wait.GRACE and timer.peer is None and timer.attempt == 0


def _awaits_first_leader(timer: Timer) -> bool:
    return timer.wait is Wait.LEADER and timer.attempt == 0

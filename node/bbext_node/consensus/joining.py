"""Where a node with no journal may start to vote.

A node whose data was wiped or restored may have voted in heights that it no longer remembers, and
a second, different vote there would make it faulty. So it first asks its peers: for their last
certified block, and for the highest height at which they have heard it vote.

The second answer has no proof, and every node of a new chain asks. One liar could bench them all.
So what no t + 1 peers confirm is heeded only while the chain gets on without this node.
"""

import trio

from bbext_chain.core.committee import Committee

_STRAGGLER_SECONDS = 1.0
# A node votes one height past its last block, which a peer may be one short of.
_MAX_LEAD = 2


class Joining:
    """`journal_height` is the last height in the journal, or 0 if that is empty."""

    def __init__(self, committee: Committee, journal_height: int, max_wait: float) -> None:
        self._committee = committee
        self._max_wait = max_wait
        self._reports: dict[int, tuple[int, int]] = {}
        self._first = self._first_confirmed = journal_height or None
        self._stuck_at = 0
        self.deadline: float | None = None
        """When `admits` may change its mind by the clock alone."""

    def add(self, peer: int, certified: int, heard_at: int) -> None:
        if self._first is None:
            self._reports[peer] = (certified, heard_at)
            if self.deadline is None and len(self._reports) + 1 >= self._committee.quorum:
                self.deadline = trio.current_time() + _STRAGGLER_SECONDS

    def admits(self, height: int, busy: bool) -> bool:
        """Whether to vote in `height`, the one after the last block. `busy`: work waits there."""
        if self._first is None and (len(self._reports) + 1 == self._committee.n or self._is_due()):
            self._weigh_reports(height - 1)
        if self._first is None or self._first_confirmed is None:
            return False
        if not (busy and self._first_confirmed <= height < self._first):
            self.deadline, self._stuck_at = None, 0
        elif self._stuck_at != height:
            self.deadline, self._stuck_at = trio.current_time() + self._max_wait, height
        elif self._is_due():
            self._first = height
        return height >= self._first

    def _is_due(self) -> bool:
        return self.deadline is not None and trio.current_time() >= self.deadline

    def _weigh_reports(self, own_height: int) -> None:
        reports = self._reports.values()
        certified = max([own_height, *(height for height, _ in reports)])
        claims = [min(max(heard_at, certified), certified + _MAX_LEAD) for _, heard_at in reports]
        claims = sorted(claims, reverse=True) + [certified] * self._committee.one_honest
        self._first, self._first_confirmed = claims[0] + 1, claims[self._committee.t] + 1

"""Where a node with no journal may start to vote.

A node whose data was wiped or restored may have voted in heights that it no longer remembers, and
a second, different vote there would make it faulty. So it first asks its peers: for their last
certified block, and for the highest height at which they have heard it vote.
"""

import trio

from bbext_chain.core.committee import Committee

_STRAGGLER_SECONDS = 1.0
# A node votes one height past its last block, which a peer may be one short of.
_MAX_LEAD = 2


class Joining:
    def __init__(self, committee: Committee) -> None:
        self._committee = committee
        self._reports: dict[int, tuple[int, int]] = {}
        self.deadline: float | None = None
        """When to stop waiting for the last peers; None until a quorum has answered."""

    def add(self, peer: int, certified: int, heard_at: int) -> None:
        self._reports[peer] = (certified, heard_at)
        if self.deadline is None and len(self._reports) + 1 >= self._committee.quorum:
            self.deadline = trio.current_time() + _STRAGGLER_SECONDS

    def first_height(self, own_height: int) -> int | None:
        """The lowest height that is safe to vote in, or None if it is too early to say."""
        everyone = len(self._reports) + 1 == self._committee.n
        if not everyone and (self.deadline is None or trio.current_time() < self.deadline):
            return None
        certified = max([own_height, *(height for height, _ in self._reports.values())])
        heard_at = max([certified, *(height for _, height in self._reports.values())])
        # The cap keeps a lying peer from benching this node for long.
        return min(heard_at, certified + _MAX_LEAD) + 1

"""Where a node with no journal may start to vote.

A node whose data was wiped or restored may have voted in heights that it no longer remembers, and
a second, different vote there would make it faulty. So it first asks its peers, and believes only
what they prove: a certified block, or its own signature on having entered a height.

It sits out a certified height. A faulty peer may hold the only copy of that certificate, while the
honest signers lack a vote to make their own. So the node passes the certificate on to them.
"""

import trio

from bbext_chain.core.committee import Committee
from bbext_node import frames
from bbext_node.peers import Peer

_STRAGGLER_SECONDS = 1.0


def entry_statement(chain_id: bytes, height: int) -> bytes:
    """What a validator signs before it says anything in a height."""
    return b"bbext/entered/1" + chain_id + height.to_bytes(8)


class AmnesiaRecovery:
    """`journal_height` is the last height in the journal, or 0 if that is empty."""

    def __init__(self, committee: Committee, journal_height: int) -> None:
        self._committee = committee
        self._first = journal_height or None
        self._reported: set[int] = set()
        self._last_entered = self._last_certified = 0
        self._certified: frames.Certified | None = None
        self._shown_to: set[int] = set()
        self.deadline: float | None = None
        """When `admits` may change its mind by the clock alone."""

    def add(self, peer: int, height: int, certified: frames.Certified, entered: int) -> None:
        """`peer` has proved that block `height` is certified, and that we entered `entered`."""
        self._shown_to.discard(peer)
        if self._first is not None:
            return
        self._reported.add(peer)
        self._last_entered = max(self._last_entered, entered)
        if height > self._last_certified:
            self._last_certified, self._certified = height, certified
        if self.deadline is None and len(self._reported) + 1 >= self._committee.quorum:
            self.deadline = trio.current_time() + _STRAGGLER_SECONDS

    def admits(self, height: int) -> bool:
        """Whether to vote in `height`, the one after the last block."""
        if self._first is None:
            due = self.deadline is not None and trio.current_time() >= self.deadline
            if not due and len(self._reported) + 1 < self._committee.n:
                return False
            self._first, self.deadline = max(self._last_entered, self._last_certified) + 1, None
        return height >= self._first

    def certificate_for(self, peer: Peer) -> frames.Certified | None:
        """The certificate that keeps this node out, once on each link, if `peer` is short of it."""
        short = peer.height == self._last_certified - 1
        if self._first is None or not short or peer.index in self._shown_to:
            return None
        self._shown_to.add(peer.index)
        return self._certified

"""Amnesia recovery: where a node with no journal may start to vote.

A node whose data was wiped or restored may have voted in heights that it no longer remembers, and
a second, different vote there would make it faulty. So it first asks its peers, and believes only
what they prove: a certified block, or its own signature on having entered a height.

It sits out a certified height. A faulty peer may hold the only copy of that certificate, while the
honest signers lack a vote to make their own. So the node passes the certificate on to them.

With fewer than four validators, the others cannot finish a height that this node sits out. Only
the operators can then have all nodes forget that height, so the node tells them to.
"""

import math

import trio

from bbext_chain.core.committee import Committee, PartyId
from bbext_node import frames, tuning


def entry_statement(chain_id: bytes, height: int) -> bytes:
    """Return what a validator signs before it says anything in a height."""
    return b"bbext/entered/1" + chain_id + height.to_bytes(8)


class AmnesiaRecovery:
    """`journal_height` is the last height in the journal, or 0 if that is empty.

    `lost_height` is one that the node itself knows it has entered, though no peer may have heard.
    """

    def __init__(self, committee: Committee, journal_height: int, lost_height: int = 0) -> None:
        self._committee = committee
        self._first = journal_height or None
        self._reported: set[PartyId] = set()
        # A lone validator's vote leaves it only in a block that it has stored.
        self._last_entered = lost_height if committee.n > 1 else 0
        self._last_certified = 0
        self._certified: frames.Certified | None = None
        self._shown_to: set[PartyId] = set()
        self.deadline = math.inf
        """When `admits` may change its mind by the clock alone."""

    def add(self, peer: PartyId, height: int, certified: frames.Certified, entered: int) -> None:
        """Note `peer`'s proofs that block `height` is certified, and that we entered `entered`."""
        self._shown_to.discard(peer)
        if self._first is not None:
            return
        self._reported.add(peer)
        self._last_entered = max(self._last_entered, entered)
        if height > self._last_certified:
            self._last_certified, self._certified = height, certified
        if self.deadline == math.inf and len(self._reported) + 1 >= self._committee.quorum:
            self.deadline = trio.current_time() + tuning.STRAGGLER_SECONDS

    def admits(self, height: int) -> bool:
        """Return whether to vote in `height`, the one after the last block."""
        if self._first is None:
            due = trio.current_time() >= self.deadline
            if not due and len(self._reported) + 1 < self._committee.n:
                return False
            self._first, self.deadline = max(self._last_entered, self._last_certified) + 1, math.inf
        return height >= self._first

    def blocks(self, height: int) -> bool:
        """Return whether `height` can never end, as it needs a vote that this node has lost."""
        sits_out = self._first is not None and self._last_certified < height < self._first
        return sits_out and self._committee.t == 0

    def certificate_for(self, peer: PartyId, height: int | None) -> frames.Certified | None:
        """Return the certificate that keeps this node out, if `peer` at `height` lacks just that.

        Each link gets it once.
        """
        if self._first is None or height != self._last_certified - 1 or peer in self._shown_to:
            return None
        self._shown_to.add(peer)
        return self._certified

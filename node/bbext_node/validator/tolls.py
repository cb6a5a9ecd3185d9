"""What an author pays for making blocks wait.

A faulty author can get a certificate while some honest nodes lack the batch, and withhold its own
votes. The block then waits for their repair, and so does everyone's next write. So this node puts
off vouching for that author for many times as long as the block waited.

An honest author's batch is late now and then too, on a link that stalls. The toll is therefore
scaled by the share of the author's recent bytes that had to be repaired.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

import trio

from bbext_chain.lanes.entries import Label
from bbext_chain.ledger.genesis import MIB

_SECONDS_PER_SECOND = 24
_MOST_SECONDS = 120
_RECENT_BYTES = 4 * MIB


class Tolls:
    def __init__(self) -> None:
        self.paid_at: defaultdict[int, float] = defaultdict(lambda: -math.inf)
        """By author, when this node may vouch again."""
        self._repaired_share: defaultdict[int, float] = defaultdict(float)

    def charge(self, repaired: Mapping[Label, bool], waited: float) -> None:
        """Charge for a block that has `waited` so many seconds longer than usual.

        `repaired` says, for each of its batches, whether a signer of the block had to ask for it.
        """
        for label, lacked in repaired.items():
            weight = 1 - math.exp(-label.size / _RECENT_BYTES)
            share = self._repaired_share[label.author]
            self._repaired_share[label.author] = share + weight * (lacked - share)
        now = trio.current_time()
        for author in {label.author for label, lacked in repaired.items() if lacked}:
            toll = _SECONDS_PER_SECOND * max(waited, 0) * self._repaired_share[author] ** 2
            self.paid_at[author] = min(max(self.paid_at[author], now) + toll, now + _MOST_SECONDS)

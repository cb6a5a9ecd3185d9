"""Which batches this node leaves to the others to verify, unless they fail to.

A certificate needs n - t signers, each of which has verified every transaction, and a batch with a
certificate needs no further check. So the t nodes after an author are its *reserve*. Of a batch
with many signatures, they say only that it has come, and wait. If the certificate is late, they
verify and sign like the rest, and do so at once for the author's next few batches.
"""

import math
from collections import Counter

import trio

from bbext_chain.lanes.entries import Label
from bbext_chain.lanes.messages import Arrived
from bbext_chain.ledger.transaction import batch_size
from bbext_node.peers import Peers, round_trip
from bbext_node.validator.lanes import LaneDriver
from bbext_node.wakeup import Wakeup

LEAST_TRANSACTIONS = 128

_SECONDS_PER_TRANSACTION, _LONGEST_CHECK_SECONDS = 0.001, 0.5
_PROMPT_BATCHES = 8


class DeferredVerification:
    def __init__(self, driver: LaneDriver, peers: Peers) -> None:
        self._driver = driver
        self._lanes = driver.machine
        self._peers = peers
        self._prompt: Counter[int] = Counter()
        """By author, how many more batches are to be verified at once."""
        self._changed = Wakeup()
        driver.on_change.append(self._changed.notify)

    def put_off(self, arrival: Arrived) -> float:
        """Until when the batch may wait for its certificate. If it may, the author is told."""
        author, committee = arrival.label.author, self._lanes.committee
        count = len(arrival.batch) // batch_size(int.from_bytes(arrival.batch[:4]))
        if arrival.inline or count < LEAST_TRANSACTIONS:
            return -math.inf
        is_reserve = 0 < (self._lanes.me - author) % committee.n <= committee.t
        if not (is_reserve and all(map(self._driver.can_send, self._peers))):
            return -math.inf
        if self._prompt[author]:
            self._prompt[author] -= 1
            return -math.inf
        self._driver.apply(self._lanes.holder.acknowledge(arrival.label))
        check = min(count * _SECONDS_PER_TRANSACTION, _LONGEST_CHECK_SECONDS)
        return trio.current_time() + 2 * round_trip(self._peers, committee) + check

    async def wait(self, label: Label, deadline: float) -> None:
        holder = self._lanes.holder
        while deadline > -math.inf and holder.expects(label) and not holder.is_certified(label):
            if trio.current_time() >= deadline:
                self._prompt[label.author] = _PROMPT_BATCHES
                return
            await self._changed.wait(deadline)

"""Deferred verification: t nodes leave a batch's signatures to the others, unless those fail.

A certificate needs n - t signers, each of which has verified every transaction, and a batch with a
certificate needs no further check. So the t nodes after an author only tell it that a batch of many
transactions has come, and wait. If the certificate is late, they verify and sign like the rest.
"""

import math

import trio

from bbext_chain.lanes.entries import Label
from bbext_chain.lanes.messages import Arrived
from bbext_chain.ledger.transaction import batch_size
from bbext_node import tuning
from bbext_node.peers import Peers, round_trip
from bbext_node.validator.lanes import LaneDriver
from bbext_node.wakeup import Wakeup


class DeferredVerification:
    def __init__(self, driver: LaneDriver, peers: Peers) -> None:
        self._driver = driver
        self._lanes = driver.machine
        self._peers = peers
        self._changed = Wakeup()

    def wake(self) -> None:
        self._changed.notify()

    def defer(self, arrival: Arrived) -> float:
        """Return until when the batch may wait for its certificate. If it may, tell the author."""
        author, committee = arrival.label.author, self._lanes.committee
        count = len(arrival.batch) // batch_size(int.from_bytes(arrival.batch[:4]))
        if arrival.inline or count < tuning.DEFERRED_TRANSACTIONS:
            return -math.inf
        may_defer = 0 < (self._lanes.me - author) % committee.n <= committee.t
        if not (may_defer and all(map(self._driver.can_send, self._peers))):
            return -math.inf
        self._driver.apply(self._lanes.holder.acknowledge(arrival.label))
        check = min(count * tuning.CHECK_SECONDS, tuning.LONGEST_CHECK_SECONDS)
        return trio.current_time() + 2 * round_trip(self._peers, committee) + check

    async def wait(self, label: Label, deadline: float) -> None:
        """Return once the batch has a certificate or is gone, or at the deadline."""
        holder = self._lanes.holder
        while trio.current_time() < deadline and holder.expects(label):
            if holder.is_certified(label):
                return
            await self._changed.wait(deadline)

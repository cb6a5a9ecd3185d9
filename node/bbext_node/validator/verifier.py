"""Checks the batches that arrive, and puts them on disk before this node vouches for them.

Signatures are verified here, once, and not at execution. A batch that already has a certificate
needs no check, since an honest signer has made it.

Each author has a task of its own, so one author's batches never queue behind another's.
"""

from collections import defaultdict
from itertools import islice

from bbext_chain.lanes.entries import Label
from bbext_chain.lanes.messages import Arrived
from bbext_chain.ledger.transaction import Rejected, Transaction, unpack_batch
from bbext_node.chain.chain import Chain
from bbext_node.peers import NodeFault, Peers
from bbext_node.tuning import BATCH_TRANSACTIONS
from bbext_node.validator.deferred import DeferredVerification
from bbext_node.validator.lanes import LaneDriver
from bbext_node.wakeup import Wakeup, cooperatively


class Verifier:
    def __init__(self, lanes: LaneDriver, chain: Chain, peers: Peers) -> None:
        self._lanes = lanes
        self._holder = lanes.machine.holder
        self._batch_store = lanes.batch_store
        self._chain = chain
        self._arrived: defaultdict[int, dict[Label, tuple[Arrived, float]]] = defaultdict(dict)
        """By author, the batches to verify, and until when each may be deferred."""
        self._deferral = DeferredVerification(lanes, peers)
        self._wakeups: defaultdict[int, Wakeup] = defaultdict(Wakeup)
        self._changed = Wakeup()

    def wake(self) -> None:
        self._deferral.wake()

    async def run(self, author: int) -> None:
        arrived = self._arrived[author]
        while True:
            while not arrived:
                await self._wakeups[author].wait()
            label = next(iter(arrived))
            arrival, deadline = arrived[label]
            await self._deferral.wait(label, deadline)
            await self._verify(arrival)
            del arrival
            arrived.pop(label, None)

    async def collect(self, label: Label) -> None:
        """Return once the batch store has a certified batch. This skips the author's queue."""
        while label not in self._batch_store:
            if label in self._arrived[label.author]:
                batch = self._arrived[label.author].pop(label)[0].batch
                self._keep(label, batch, _parse(batch))
            else:
                await self._changed.wait()

    def check_inline(self, label: Label, batch: bytes) -> list[Transaction]:
        """Return an inline batch's transactions, or none if one of them is invalid.

        Nobody has signed for an inline batch, so all nodes must reach this verdict with no state.
        """
        transactions: list[Transaction] = []
        try:
            unchecked = _parse(batch)
            for tx in unchecked:
                self._chain.ledger.admission.verify(tx)
            transactions = unchecked
            self._without_committed(label, transactions)
        except Rejected as rejection:
            self._report(label, rejection)
        return transactions

    def on_arrival(self, arrival: Arrived) -> None:
        label = arrival.label
        if label not in self._batch_store:
            arrived = self._arrived[label.author]
            for passed in [waiting for waiting in arrived if not self._holder.is_ahead(waiting)]:
                del arrived[passed]
            arrived[label] = arrival, self._deferral.defer(arrival)
            self._wakeups[label.author].notify()
            self._changed.notify()

    async def _verify(self, arrival: Arrived) -> None:
        """Verify, store and sign a batch, unless it is invalid or of no more use."""
        label = arrival.label
        if label in self._batch_store or not self._holder.is_ahead(label):
            return
        if arrival.inline:
            self._batch_store.put_inline(label, self.check_inline(label, arrival.batch))
            self._lanes.announce_change()
            return
        transactions = []
        try:
            transactions = _parse(arrival.batch)
            new = self._without_committed(label, transactions)
            unchecked = (tx for tx in new if not self._holder.is_certified(label))
            await cooperatively(map(self._chain.ledger.admission.verify, unchecked))
        except Rejected as rejection:
            self._report(label, rejection)
            if not self._holder.is_certified(label):
                self._holder.discard(label)
                return
        self._keep(label, arrival.batch, transactions)

    def _keep(self, label: Label, batch: bytes, transactions: list[Transaction]) -> None:
        if label in self._batch_store or not self._holder.is_ahead(label):
            return
        self._batch_store.put(label, batch, transactions)
        # The signature promises that the batch survives a crash.
        self._batch_store.sync()
        self._lanes.apply(self._holder.keep(label))
        self._changed.notify()

    def _without_committed(
        self, label: Label, transactions: list[Transaction]
    ) -> list[Transaction]:
        """Leave out what is in a block, as a client may send a transaction to two nodes.

        Raises `Rejected` if the author had seen that block, since no honest one would send it then.
        """
        committed = self._chain.store.heights([tx.id for tx in transactions])
        if any(height <= label.height for height in committed.values()):
            raise Rejected("stale", "the batch repeats committed transactions")
        return [tx for tx in transactions if tx.id not in committed]

    def _report(self, label: Label, rejection: Rejected) -> None:
        self._lanes.report(label.author, NodeFault.of(rejection))


def _parse(batch: bytes) -> list[Transaction]:
    transactions = list(islice(unpack_batch(batch), BATCH_TRANSACTIONS + 1))
    if len({tx.id for tx in transactions[:BATCH_TRANSACTIONS]}) < len(transactions):
        raise Rejected("malformed", "the batch has too many transactions, or one of them twice")
    return transactions

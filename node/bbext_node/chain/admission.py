"""Admission to the mempool: the checks that a transaction passes before it is acknowledged."""

from collections.abc import Callable, Sequence

import trio

from bbext_chain.ledger.execution import Ledger
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction
from bbext_node import tuning
from bbext_node.chain.calls import Calls
from bbext_node.chain.epochs import Epochs
from bbext_node.chain.fair_queue import FairQueue
from bbext_node.chain.mempool import Mempool
from bbext_node.wakeup import cooperatively
from bbext_storage.store import ChainStore


class MempoolAdmission:
    def __init__(
        self, ledger: Ledger, store: ChainStore, mempool: Mempool, epochs: Epochs, calls: Calls
    ) -> None:
        self._ledger = ledger
        self._store = store
        self._mempool = mempool
        self._epochs = epochs
        self._calls = calls
        self.fair_queue = FairQueue(tuning.FAIR_QUEUE_BYTES)
        self.on_accept: list[Callable[[Sequence[Transaction]], None]] = []
        """Observers of new transactions. `Node.on_accept` is one, and wakes the batcher."""

    async def accept(self, transactions: list[Transaction]) -> None:
        """Put all of a client's transactions in the mempool, or raise `Rejected` and take none.

        One that is already committed or waiting counts as accepted, so a retry is always safe.
        """
        await self._enqueue(await self.check(transactions))

    async def check(self, transactions: list[Transaction]) -> list[Transaction]:
        """Return those that are new to this node, or raise `Rejected`."""
        new = self._unknown(transactions)
        self._require_room(new)
        await cooperatively(map(self._ledger.admission.authenticate, transactions))
        await cooperatively(map(self._ledger.authorise, new))
        await self._calls.check([tx for tx in new if tx.kind == Kind.APPLICATION])
        return new

    async def accept_in_turn(self, checked: list[Transaction], wait: float = 0.0) -> None:
        """Accept what `check` has returned, once the lane has room or its client's `wait` ends."""
        if checked:
            size = sum(len(tx.raw) for tx in checked)
            seconds = max(wait, tuning.ADMISSION_SECONDS)
            await self.fair_queue.wait(checked[0].signer, size, seconds)
        await self._enqueue(checked)

    async def adopt(self, transactions: list[Transaction]) -> None:
        """Take over what another validator has accepted, as far as it could enter a block.

        Raises `Rejected` if one is forged, or if this node has no room or takes no writes.
        """
        admission = self._ledger.admission
        new = self._unknown(transactions)
        self._require_room(new[:1])
        authentic = [
            tx for tx in new if tx.kind <= admission.last_kind and admission.may_enter(tx.signer)
        ]
        await cooperatively(map(admission.verify, authentic))
        try:
            await self._enqueue(authentic)
        except Rejected:
            # A small mempool takes them one by one, and the rest when the sender tries again.
            for tx in authentic:
                await self._enqueue([tx])

    async def _enqueue(self, checked: list[Transaction]) -> None:
        # Some may have committed while they were checked.
        new = self._unknown(checked)
        self._require_serving(new)
        self._mempool.add(new)
        # Requests that arrive together share one sync.
        await trio.lowlevel.cancel_shielded_checkpoint()
        self._mempool.sync()
        for observer in self.on_accept:
            observer(new)

    def _unknown(self, transactions: list[Transaction]) -> list[Transaction]:
        unseen = [tx for tx in transactions if tx.id not in self._mempool]
        committed = self._store.committed([tx.id for tx in unseen])
        return [tx for tx in unseen if tx.id not in committed]

    def _require_serving(self, new: list[Transaction]) -> None:
        if new and not self._epochs.is_member:
            state = "not one yet" if self._epochs.left_at is None else "one no more"
            raise Rejected("not-serving", f"only validators take writes, and this node is {state}")

    def _require_room(self, new: list[Transaction]) -> None:
        self._require_serving(new)
        self._mempool.require_room(len(new), sum(len(tx.raw) for tx in new))

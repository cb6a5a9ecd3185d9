"""A node's copy of the chain, and the two ways in: accepting transactions, committing blocks."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence

import trio

from bbext_chain.consensus.engine import Decision
from bbext_chain.ledger.application import Application
from bbext_chain.ledger.block import InvalidBlock, Tip, certified_header
from bbext_chain.ledger.execution import Executed, Ledger
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.kv import KeyValueStore
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction
from bbext_node.ledger.calls import Calls
from bbext_node.ledger.proofs import Proofs
from bbext_node.ledger.turns import Turns
from bbext_node.mempool.pool import Mempool
from bbext_node.wakeup import Wakeup
from bbext_storage.errors import damaged
from bbext_storage.store import ChainStore, Entry, StoredBlock

_CHECKS_PER_TURN = 64
_BUSY_SECONDS = 0.5
_ENVELOPE_BYTES = 149
"""The size of a transaction with no payload."""

logger = logging.getLogger(__name__)


class _Unchecked(KeyValueStore):
    """Stands in for an application whose `check` runs elsewhere."""

    def check(self, transaction: Transaction) -> None:
        pass


class Chain:
    def __init__(
        self, genesis: Genesis, application: Application, store: ChainStore, mempool: Mempool
    ) -> None:
        self.genesis = genesis
        self.application = application
        self.store = store
        self.mempool = mempool
        self.ledger = Ledger(genesis, application, store)
        self.tip = Tip.after(genesis, store.head.header if store.head else None)
        self.grown = Wakeup()
        """Raised after each commit."""
        self.on_commit: list[Callable[[Executed], None]] = []
        self.on_accept: list[Callable[[Sequence[Transaction]], None]] = []
        self.turns = Turns(self._is_busy)
        """Every read for a client takes one."""
        self.calls = Calls(application, store, self.turns)
        self._proofs = Proofs(store, self.turns)
        self._gate = Ledger(genesis, _Unchecked(genesis), store)
        self._committed_at = -math.inf
        self.on_commit.append(self._note_commit)
        if store.head:
            self._check_head(store.head)

    async def accept(self, transactions: list[Transaction], *, relayed: bool = False) -> None:
        """Put all of these on disk and in line for a block, or raise `Rejected` and take none.

        One that is already committed or waiting counts as accepted, so a retry is always safe.
        What another node has `relayed` was accepted there, so it need only be fit for a block.
        """
        height = self.tip.height
        new = self._unknown(transactions)
        self.mempool.require_room(len(new), sum(len(tx.raw) for tx in new))
        await _in_turns(map(self.ledger.authenticate, transactions))
        if not relayed:
            await self._authorise(new)
        self.mempool.add(new if self.tip.height == height else self._unknown(new))
        # Requests that arrive together share one sync.
        await trio.lowlevel.cancel_shielded_checkpoint()
        self.mempool.sync()
        for listener in self.on_accept:
            listener(new)

    async def build(
        self, decision: Decision, me: int, on_invalid: Callable[[int], None]
    ) -> Executed | None:
        """The block that a decision makes, or None if the chain has grown in the meantime."""
        tip = self.tip
        chosen: dict[bytes, Transaction] = {}
        for proposer, payload in decision.payloads:
            try:
                await _in_turns(self.ledger.select(payload, chosen, trusted=proposer == me))
            except Rejected:
                on_invalid(proposer)
        if self.tip != tip:
            return None
        return self.ledger.execute(tip, decision.time, list(chosen.values()))

    def commit(self, block: Executed, certificate: bytes) -> None:
        self.store.commit(block, certificate)
        self.tip = Tip.after(self.genesis, block.header)
        self.application.commit(self.tip.height)
        self.mempool.remove(tx.id for tx in block.transactions)
        logger.debug(
            "committed block %d, %d transactions", self.tip.height, len(block.transactions)
        )
        for listener in self.on_commit:
            listener(block)
        self.grown.notify()

    async def wait_for(self, ids: Sequence[bytes], seconds: float) -> dict[bytes, Entry]:
        """Those of `ids` that are committed, once all are or the time is up."""
        found: dict[bytes, Entry] = {}
        missing = list(ids)
        deadline = trio.current_time() + seconds
        while True:
            found |= self.store.find([i for i in missing if i not in self.mempool])
            missing = [i for i in missing if i not in found]
            if not missing or trio.current_time() >= deadline:
                return found
            await self.grown.wait(deadline)

    def block_of(self, entry: Entry) -> StoredBlock:
        block = self.store.block(entry.height)
        if block is None:
            raise damaged(self.store.database.path, f"block {entry.height} is missing")
        return block

    def transaction(self, entry: Entry) -> Transaction:
        with contextlib.suppress(Rejected):
            tx = Transaction(self.store.raws(entry.serial, entry.serial + 1)[0])
            if tx.id == entry.id:
                return tx
        problem = f"a transaction in block {entry.height} does not match its id"
        raise damaged(self.store.database.path, problem)

    def author(self, entry: Entry) -> tuple[bytes, Kind]:
        """A transaction's signer and kind, from its first bytes alone."""
        try:
            start = Transaction(self.store.part(entry.serial, 0, _ENVELOPE_BYTES))
        except Rejected as error:
            raise damaged(self.store.database.path, f"block {entry.height}: {error}") from None
        return start.signer, Kind(start.kind)

    async def receipt(self, entry: Entry) -> Receipt:
        block = self.block_of(entry)
        index = entry.serial - block.first_serial
        return Receipt(
            version=1,
            id=entry.id.hex(),
            code=entry.result.code,
            data=entry.result.data.hex(),
            height=entry.height,
            index=index,
            time=block.header.time,
            block_hash=block.header.hash.hex(),
            header=block.header.encode().hex(),
            certificate=block.certificate.hex(),
            proof=[sibling.hex() for sibling in await self._proofs.proof(block, index)],
        )

    def _unknown(self, transactions: list[Transaction]) -> list[Transaction]:
        unseen = [tx for tx in transactions if tx.id not in self.mempool]
        committed = self.store.committed([tx.id for tx in unseen])
        return [tx for tx in unseen if tx.id not in committed]

    async def _authorise(self, transactions: list[Transaction]) -> None:
        if self.calls.is_brief("check"):
            await _in_turns(map(self.ledger.authorise, transactions))
            return
        await _in_turns(map(self._gate.authorise, transactions))
        if payloads := [tx for tx in transactions if tx.kind == Kind.APPLICATION]:
            await self.calls.check(payloads)

    def _note_commit(self, _: Executed) -> None:
        self._committed_at = time.monotonic()

    def _is_busy(self) -> bool:
        return len(self.mempool) > 0 or time.monotonic() < self._committed_at + _BUSY_SECONDS

    def _check_head(self, head: StoredBlock) -> None:
        try:
            certified_header(self.genesis, head.header.encode(), head.certificate)
        except InvalidBlock as error:
            raise damaged(self.store.database.path, f"block {self.tip.height}: {error}") from None
        self._proofs.verify(head)


async def _in_turns(checks: Iterable[None]) -> None:
    """Run a long series of signature checks, letting other tasks in between."""
    for count, _ in enumerate(checks, 1):
        if count % _CHECKS_PER_TURN == 0:
            await trio.lowlevel.checkpoint()

"""A node's copy of the chain, and the two ways in: accepting transactions, committing blocks."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import trio

from bbext_chain.consensus.engine import Decision
from bbext_chain.crypto.merkle import MerkleTree
from bbext_chain.ledger.application import Application
from bbext_chain.ledger.block import InvalidBlock, Tip, certified_header, results_tree
from bbext_chain.ledger.execution import Executed, Ledger
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_node.mempool.pool import Mempool
from bbext_node.wakeup import Wakeup
from bbext_storage.errors import damaged
from bbext_storage.store import ChainStore, Entry, StoredBlock

_CHECKS_PER_TURN = 64

logger = logging.getLogger(__name__)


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
        self._results_tree = lru_cache(maxsize=4)(self._load_results_tree)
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
            await _in_turns(map(self.ledger.authorise, new))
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

    def receipt(self, entry: Entry) -> Receipt:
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
            proof=[sibling.hex() for sibling in self._results_tree(block).proof(index)],
        )

    def _unknown(self, transactions: list[Transaction]) -> list[Transaction]:
        unseen = [tx for tx in transactions if tx.id not in self.mempool]
        committed = self.store.committed([tx.id for tx in unseen])
        return [tx for tx in unseen if tx.id not in committed]

    def _load_results_tree(self, block: StoredBlock) -> MerkleTree:
        entries = self.store.entries(block.first_serial, block.end_serial)
        tree = results_tree((entry.id, entry.result) for entry in entries)
        if tree.root != block.header.results_root:
            problem = f"the results in block {block.header.height} do not match its header"
            raise damaged(self.store.database.path, problem)
        return tree

    def _check_head(self, head: StoredBlock) -> None:
        try:
            certified_header(self.genesis, head.header.encode(), head.certificate)
        except InvalidBlock as error:
            raise damaged(self.store.database.path, f"block {self.tip.height}: {error}") from None
        self._results_tree(head)


async def _in_turns(checks: Iterable[None]) -> None:
    """Run a long series of signature checks, letting other tasks in between."""
    for count, _ in enumerate(checks, 1):
        if count % _CHECKS_PER_TURN == 0:
            await trio.lowlevel.checkpoint()

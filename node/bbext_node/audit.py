"""Checks a node's stored chain offline, trusting nothing but genesis."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from bbext_chain.ledger.block import InvalidBlock, Result, Tip, certified_header
from bbext_chain.ledger.execution import Diverged, Executed, Ledger
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_node.errors import NodeError
from bbext_node.home import DATABASE, load_application, read_genesis
from bbext_storage.errors import StorageError
from bbext_storage.store import ChainStore, Entry


class Audit(NamedTuple):
    height: int
    transactions: int
    hash: bytes


class _Past:
    """The stored state as it was before a block. All of it has been audited by then."""

    def __init__(self, store: ChainStore) -> None:
        self._store = store
        self.serial = 0
        self.changes: dict[bytes, bool] = {}

    def get(self, key: str) -> bytes | None:
        return self._store.get(key, self.serial - 1)

    def committed(self, ids: Sequence[bytes]) -> set[bytes]:
        return {i for i, entry in self._store.find(ids).items() if entry.serial < self.serial}

    def access(self, key: bytes) -> bool | None:
        return self.changes.get(key)


def audit(folder: Path) -> Audit:
    """Run every block again and compare. Raises `NodeError`, naming the first bad height."""
    genesis = read_genesis(folder)
    application = load_application(folder, genesis)
    if not (folder / DATABASE).exists():
        raise NodeError(f"{folder} has no chain data yet: there is nothing to audit")
    with closing(ChainStore(folder / DATABASE, genesis.chain_id, read_only=True)) as store:
        past = _Past(store)
        ledger = Ledger(genesis, application, past)
        stored_records = store.records_by_height()
        tip = Tip.after(genesis, None)
        for height in range(1, store.height + 1):
            try:
                block = _audit_block(genesis, ledger, store, tip, past.serial)
                _audit_records(store, block, past.serial, stored_records.pop(height, 0))
            except (InvalidBlock, Rejected, Diverged, StorageError, TypeError) as error:
                raise NodeError(f"the audit fails at height {height}: {error}") from None
            tip = Tip.after(genesis, block.header)
            past.serial += len(block.transactions)
            past.changes |= block.access
        beyond = stored_records or store.entries(past.serial, past.serial + 1)
        if beyond or store.access_changes() != past.changes:
            raise NodeError(
                f"the audit fails at height {tip.height}: the state holds records, transactions "
                "or write access that no block accounts for"
            )
        if problem := store.database.integrity_problem():
            raise NodeError(f"the audit fails at height {tip.height}: SQLite reports {problem}")
        return Audit(tip.height, past.serial, tip.hash)


def _audit_block(
    genesis: Genesis, ledger: Ledger, store: ChainStore, tip: Tip, serial: int
) -> Executed:
    stored = store.block(tip.height + 1)
    if stored is None or stored.first_serial != serial:
        raise InvalidBlock("the block is missing, or points to the wrong transactions")
    header = certified_header(genesis, stored.header.encode(), stored.certificate)
    transactions = list(map(Transaction, store.raws(serial, stored.end_serial)))
    block = ledger.replay(tip, header, transactions)
    for tx in transactions:
        ledger.authenticate(tx)
    expected = [
        Entry(serial + i, tx.id, header.height, Result(outcome.code, outcome.data), len(tx.raw))
        for i, (tx, outcome) in enumerate(zip(transactions, block.outcomes, strict=True))
    ]
    if store.entries(serial, stored.end_serial) != expected:
        raise InvalidBlock("the stored ids or results are not those of the block")
    return block


def _audit_records(store: ChainStore, block: Executed, first_serial: int, stored: int) -> None:
    for serial, (tx, outcome) in enumerate(
        zip(block.transactions, block.outcomes, strict=True), first_serial
    ):
        writes = dict(outcome.writes)
        stored -= len(writes)
        if writes and store.written_by(serial, tx.raw, list(writes)) != writes:
            raise InvalidBlock(f"the state is not what transaction {tx.id.hex()} wrote")
    if stored:
        raise InvalidBlock("the state holds records that the block did not write")

"""Checks a node's stored chain offline, trusting nothing but genesis."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import func, select

from bbext_chain.ledger import council
from bbext_chain.ledger.block import InvalidBlock, Result, Tip, certified_header
from bbext_chain.ledger.execution import Executed, Halt, Ledger
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.ranges import Piece
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_node.errors import NodeError
from bbext_node.home.folder import DATABASE, load_application, read_genesis
from bbext_storage import schema
from bbext_storage.database import Database, Interrupted
from bbext_storage.errors import Damaged, StorageError, file_errors
from bbext_storage.scans import Scan
from bbext_storage.store import ChainStore, Entry

_LAST_HEIGHT = select(func.max(schema.blocks.c.height))
_SERIAL = schema.transactions.c.serial
_SERIALS = select(*(select(end(_SERIAL)).scalar_subquery() for end in (func.min, func.max)))

logger = logging.getLogger(__name__)


class Audit(NamedTuple):
    height: int
    transactions: int
    hash: bytes


class _Past:
    """The stored state as it was before a block. All of it has been audited by then."""

    def __init__(self, store: ChainStore) -> None:
        self._store = store
        self.serial = 0
        self.changes: dict[bytes, tuple[bool, int]] = {}
        """Each key's write access, and the height that last set it."""
        self.facts: dict[str, bytes] = {}

    def get(self, key: str) -> bytes | None:
        return self._store.get(key, self.serial - 1)

    def scan(self, start: str, stop: str | None, rows: int) -> Piece:
        return self._store.scan(start, stop, rows, self.serial)

    def version(self, key: str) -> bytes | None:
        return self._store.version(key, self.serial)

    def results(self, ids: Sequence[bytes]) -> dict[bytes, Result]:
        return self._store.results(ids, self.serial)

    def committed(self, ids: Sequence[bytes]) -> set[bytes]:
        return self._store.committed(ids, self.serial)

    def access(self, key: bytes) -> bool | None:
        return self.changes[key][0] if key in self.changes else None

    def fact(self, name: str) -> bytes:
        return self.facts.get(name, b"")


def stored_chain(folder: Path, purpose: str) -> Path:
    """The database of the node in `folder`, which must exist."""
    path = folder / DATABASE
    with file_errors(path):
        if not path.exists():
            raise NodeError(f"{folder} has no chain data yet: there is nothing to {purpose}")
    return path


def audit(folder: Path) -> Audit:
    """Run every block again and compare. Raises `NodeError`, naming the first bad height.

    Blocks that a running node adds meanwhile are left out.
    """
    genesis = read_genesis(folder)
    application = load_application(folder, genesis)
    with closing(_open(stored_chain(folder, "audit"), genesis)) as store:
        database, past = store.database, _Past(store)
        ledger = Ledger(genesis, application, past)
        tip = Tip.after(genesis, None)
        with database.snapshot():
            last_height = _last_height(database)
            access = dict(database.run(select(schema.access)))
            facts = dict(database.run(select(schema.facts)))
            try:
                first, last = database.run(_SERIALS)[0]
            except Damaged:
                # The blocks below come to the same damage, and can say where it is.
                first = last = None
        end = 0 if last is None else last + 1
        try:
            stored_records = _records_by_height(database, end)
        except Damaged:
            stored_records = None
        for height in range(1, last_height + 1):
            with _failing_at(height):
                block = _audit_block(genesis, ledger, store, tip, past)
                written = _audit_records(store, block, past.serial)
                if stored_records is not None and stored_records.pop(height, 0) != written:
                    raise InvalidBlock("the state holds records that the block did not write")
            tip = Tip.after(genesis, block.header)
            past.serial += len(block.transactions)
            past.changes |= {key: (granted, height) for key, granted in block.access.items()}
            past.facts |= block.facts
        _audit_access(access, past, tip)
        with _failing_at(tip.height + 1):
            if end > past.serial:
                raise InvalidBlock("the block is missing, and its transactions are there")
        with _failing_at(tip.height):
            _audit_file(database, past.serial)
            if facts != past.facts:
                raise InvalidBlock("the ledger's stored facts are not what the blocks have set")
            if stored_records != {} or first not in (0, None):
                raise InvalidBlock("the state holds records or transactions that are in no block")
        return Audit(tip.height, past.serial, tip.hash)


@contextmanager
def _failing_at(height: int) -> Iterator[None]:
    try:
        yield
    except (InvalidBlock, Rejected, Halt, StorageError, TypeError, OverflowError) as error:
        raise NodeError(f"the audit fails at height {height}: {error}") from None


def _open(path: Path, genesis: Genesis) -> ChainStore:
    try:
        return ChainStore(path, genesis.chain_id, read_only=True)
    except Damaged:
        # Opening reads the last block. If the rest of the file can be read, that is the bad one.
        with closing(Database(path, read_only=True)) as database:
            height = _last_height(database)
        with _failing_at(height):
            raise


def _last_height(database: Database) -> int:
    """By the table's key, since the last header is not trusted yet."""
    return int(database.run(_LAST_HEIGHT)[0][0] or 0)


def _records_by_height(database: Database, end: int) -> dict[int | None, int]:
    """How many records each block has written. Those of no transaction are under None."""
    counts: Counter[int | None] = Counter()
    for rows in Scan(database).record_heights():
        counts.update(height for _, serial, height in rows if serial < end or height is None)
    return dict(counts)


def _audit_file(database: Database, count: int) -> None:
    try:
        if problem := database.integrity_problem():
            raise InvalidBlock(f"SQLite reports {problem}")
    except Interrupted:
        logger.warning(
            "SQLite's check of the file's free and used pages is left out, since it would hold up "
            "the running node; an audit of a backup or of a stopped node includes it"
        )
        if sum(serial < count for rows in Scan(database).ids() for _, serial in rows) != count:
            raise InvalidBlock("the index of ids does not match the transactions") from None


def _audit_block(
    genesis: Genesis, ledger: Ledger, store: ChainStore, tip: Tip, past: _Past
) -> Executed:
    serial, signers = past.serial, council.validator_set(genesis, past).keys
    stored = next(iter(store.blocks(tip.height + 1, 1)), None)
    if stored is None or stored.header.height <= tip.height or stored.first_serial != serial:
        raise InvalidBlock("the block is missing, or points to the wrong transactions")
    header = certified_header(genesis, stored.header.encode(), stored.certificate, signers)
    transactions = list(map(Transaction, store.raws(serial, stored.end_serial)))
    block = ledger.replay(tip, header, transactions, stored.marks)
    for tx in transactions:
        ledger.admission.authenticate(tx)
    expected = [
        Entry(serial + i, tx.id, header.height, Result(outcome.code, outcome.data), len(tx.raw))
        for i, (tx, outcome) in enumerate(zip(transactions, block.outcomes, strict=True))
    ]
    if store.entries(serial, stored.end_serial) != expected:
        raise InvalidBlock("the stored ids or results are not those of the block")
    if len(store.committed([tx.id for tx in transactions])) != len(transactions):
        raise InvalidBlock("the index of ids lacks a transaction of the block")
    return block


def _audit_records(store: ChainStore, block: Executed, first_serial: int) -> int:
    """How many records the block wrote."""
    count = 0
    for serial, (tx, outcome) in enumerate(
        zip(block.transactions, block.outcomes, strict=True), first_serial
    ):
        writes = dict(outcome.writes)
        count += len(writes)
        if writes and store.written_by(serial, tx.raw, list(writes)) != writes:
            raise InvalidBlock(f"the state is not what transaction {tx.id.hex()} wrote")
    return count


def _audit_access(stored: dict[bytes, bool], past: _Past, tip: Tip) -> None:
    wrong = [at for key, (granted, at) in past.changes.items() if stored.pop(key, None) != granted]
    if wrong or stored:
        with _failing_at(min(wrong, default=tip.height)):
            raise InvalidBlock("the stored write access is not what the blocks have granted")

"""The chain on disk: blocks, results and state, committed together or not at all.

Rows are only ever added, except in `access` and `facts`. So a reader needs no long transaction to
see one height: it leaves out the serials of later blocks. Where a transaction's bytes lie is known
only to `BlockBytes`.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy import bindparam, select

from bbext_chain.crypto.merkle import MerkleTree
from bbext_chain.ledger.block import Header, InvalidBlock, Result
from bbext_chain.ledger.execution import Executed
from bbext_chain.ledger.transaction import Transaction
from bbext_storage.block_bytes import BlockBytes
from bbext_storage.bodies import BodyFiles, Spans
from bbext_storage.database import PAGE_BYTES, Database
from bbext_storage.errors import StorageError, damaged
from bbext_storage.log import Place
from bbext_storage.records import MAX_INTEGER as MAX_INTEGER
from bbext_storage.records import RecordReader, add_rows
from bbext_storage.schema import access, blocks, chain, facts, records, transactions

BODIES = "bodies"
"""The folder of the body files, beside the database."""

_ROW_BYTES = 64
"""About what a record's row takes, or an id in its index."""
_PAGE_ENTRIES = 250
_PAGE_DATA_BYTES = 256 * 1024
_ABSENT_IDS = 2**16

_tx = transactions.c
_size = sa.func.coalesce(_tx.size, sa.func.length(_tx.raw))
_in_range = (_tx.serial >= bindparam("start")) & (_tx.serial < bindparam("end"))

_BLOCKS = (
    select(blocks)
    .where(blocks.c.height <= bindparam("height"))
    .order_by(blocks.c.height.desc())
    .limit(bindparam("limit"))
)
_ENTRIES = select(_tx.serial, _tx.id, _tx.height, _tx.code, _tx.data, _size)
_ENTRIES_BY_ID = """
    SELECT serial, id, height, code, data, coalesce(size, length(raw))
    FROM transactions WHERE id IN ({})
"""
_ENTRIES_IN_RANGE = _ENTRIES.where(_in_range).order_by(_tx.serial)
_DATA_SIZES_IN_RANGE = select(sa.func.length(_tx.data)).where(_in_range).order_by(_tx.serial)
_SIZES_IN_RANGE = select(_size).where(_in_range).order_by(_tx.serial)
_POSITIONS = "SELECT id, serial, height FROM transactions WHERE id IN ({})"


class StoredBlock(NamedTuple):
    header: Header
    certificate: bytes
    first_serial: int
    marks: bytes = b""

    @property
    def end_serial(self) -> int:
        return self.first_serial + self.header.transaction_count


class Entry(NamedTuple):
    """A committed transaction without its bytes. `serial` is its place in the whole chain."""

    serial: int
    id: bytes
    height: int
    result: Result
    size: int


class ChainStore(RecordReader):
    """Implements the ledger's `Stored`. If `read_only`, `head` stays as it was found."""

    def __init__(self, path: Path, chain_id: bytes, *, read_only: bool = False) -> None:
        self.body_files = BodyFiles(path.parent / BODIES)
        self._absent: set[bytes] | None = None if read_only else set()
        """Ids known to be in no block. A transaction is looked up several times on its way."""
        self.database = db = Database(path, read_only=read_only)
        try:
            owners = [row.id for row in db.run(select(chain))]
            if not owners and not read_only:
                db.insert(chain, [(chain_id,)])
            elif owners != [chain_id]:
                raise StorageError(
                    f"{path} belongs to another chain than genesis.json describes; "
                    "genesis must not change after a chain's first start, and data must "
                    "come from a node of the same chain"
                )
            self.block_bytes = BlockBytes(db, self.body_files, read_only=read_only)
            with db.snapshot():
                self._access = {row.key: row.granted for row in db.run(select(access))}
                self._facts = {row.name: row.value for row in db.run(select(facts))}
                self.head = next(iter(self.blocks(MAX_INTEGER, 1)), None)
        except BaseException:
            db.close()
            raise

    @property
    def height(self) -> int:
        return self.head.header.height if self.head else 0

    @property
    def transaction_count(self) -> int:
        return self.head.end_serial if self.head else 0

    def commit(
        self, block: Executed, certificate: bytes, places: Mapping[bytes, Place] = {}
    ) -> None:
        """`places` says, by id, which transactions are in the body files and synced there."""
        header, first = block.header, self.transaction_count
        if header.height != self.height + 1:
            raise ValueError(f"block {header.height} does not follow block {self.height}")
        if self._absent:
            self._absent.difference_update([tx.id for tx in block.transactions])
        written: list[tuple[Any, ...]] = []
        results = list(enumerate(zip(block.transactions, block.outcomes, strict=True), first))
        for serial, (tx, outcome) in results:
            add_rows(written, serial, tx.raw, outcome.writes)
        db = self.database
        # Ids are random, so each can dirty a page of their index.
        of_index = min(len(results) * PAGE_BYTES, (first + len(results)) * _ROW_BYTES)
        in_rows = header.size - sum(place.size for place in places.values())
        in_rows += (2 * len(results) + len(written)) * _ROW_BYTES
        with db.transaction(dirtied=of_index + in_rows):
            db.insert(blocks, [(header.height, first, header.encode(), certificate, block.marks)])
            bodies = self.block_bytes.add(first, block.transactions, places)
            entries = [
                (serial, tx.id, header.height, outcome.code, outcome.data, *body)
                for (serial, (tx, outcome)), body in zip(results, bodies, strict=True)
            ]
            db.insert(transactions, entries)
            db.insert(records, written)
            db.insert(access, list(block.access.items()), "OR REPLACE")
            db.insert(facts, list(block.facts.items()), "OR REPLACE")
        self._access.update(block.access)
        self._facts.update(block.facts)
        self.head = StoredBlock(header, certificate, first, block.marks)

    def mend(
        self, block: StoredBlock, bad: Mapping[int, Transaction], places: Mapping[bytes, Place]
    ) -> None:
        """Store an old block's row afresh, with its `bad` transactions, given by their serials."""
        header, certificate, first, marks = block
        with self.database.transaction():
            row = (header.height, first, header.encode(), certificate, marks)
            self.database.insert(blocks, [row], "OR REPLACE")
            for serial, tx in bad.items():
                self.block_bytes.replace(serial, tx, places.get(tx.id))
        if header.height == self.height:
            self.head = block

    def blocks(self, height: int, limit: int) -> list[StoredBlock]:
        """Up to `limit` blocks from `height` down."""
        found = []
        for row in self.database.run(_BLOCKS, height=height, limit=limit):
            try:
                header = Header.decode(row.header)
                if header.height != row.height:
                    raise InvalidBlock("its header has another height")
            except (InvalidBlock, TypeError) as error:
                raise self.block_bytes.damage(row.height, error) from None
            found.append(StoredBlock(header, row.certificate, row.first_serial, row.marks or b""))
        return found

    def block(self, height: int) -> StoredBlock | None:
        if not 1 <= height <= self.height:
            return None
        found = self.head if height == self.height else next(iter(self.blocks(height, 1)), None)
        if found is None or found.header.height != height:
            raise self.block_bytes.damage(height, "it is missing")
        return found

    def marks(self, height: int) -> bytes | None:
        """The marks in a block's row, whatever else is wrong with it. None if it has no row."""
        rows = self.database.select("SELECT marks FROM blocks WHERE height = ?", height)
        return rows[0][0] or b"" if rows else None

    def check_signatures(self, block: StoredBlock) -> None:
        """Raise `BlockDamaged` unless the stored ids and signatures are those in the header."""
        leaves = self.block_bytes.signatures(block.first_serial, block.end_serial)
        if MerkleTree(leaves).root != block.header.transactions_root:
            problem = "the transactions do not match the header"
            raise self.block_bytes.damage(block.header.height, problem)

    def entries(self, start: int, end: int) -> list[Entry]:
        """The transactions with serials from `start` up to `end`."""
        return list(_entries(self.database.run(_ENTRIES_IN_RANGE, start=start, end=end)))

    def page(self, start: int, end: int) -> list[Entry]:
        """As many of the first `entries` as one short read gives, and one at least."""
        end = min(end, start + _PAGE_ENTRIES)
        sizes = self.database.run(_DATA_SIZES_IN_RANGE, start=start, end=end)
        count = bisect_right(list(accumulate(size for (size,) in sizes)), _PAGE_DATA_BYTES)
        entries = self.entries(start, min(end, start + max(count, 1)))
        if len(sizes) < end - start:
            raise damaged(self.database.path, f"a transaction from number {start} on is missing")
        return entries

    def sizes(self, start: int, end: int) -> list[int]:
        return [row[0] for row in self.database.run(_SIZES_IN_RANGE, start=start, end=end)]

    def raws(self, start: int, end: int) -> list[bytes]:
        return self.block_bytes.read(start, end)

    def find(self, ids: Sequence[bytes]) -> dict[bytes, Entry]:
        return {entry.id: entry for entry in _entries(self.database.look_up(_ENTRIES_BY_ID, ids))}

    def committed(self, ids: Sequence[bytes], end: int = MAX_INTEGER) -> set[bytes]:
        """Those of `ids` that are in a block, with a serial below `end`."""
        return {tx_id for tx_id, serial, _ in self._positions(ids) if serial < end}

    def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        """The height of each of `ids` that is in a block."""
        return {tx_id: height for tx_id, _, height in self._positions(ids)}

    def spans(self, segment: int) -> Spans:
        return self.block_bytes.spans(segment)

    def fact(self, name: str) -> bytes:
        return bytes(self._facts.get(name, b""))

    def access(self, key: bytes) -> bool | None:
        return self._access.get(key)

    def results(self, ids: Sequence[bytes], end: int = MAX_INTEGER) -> dict[bytes, Result]:
        return {i: entry.result for i, entry in self.find(ids).items() if entry.serial < end}

    def close(self) -> None:
        self.body_files.close()
        self.database.close()

    def _positions(self, ids: Sequence[bytes]) -> list[tuple[Any, ...]]:
        if self._absent is None:
            return self.database.look_up(_POSITIONS, ids)
        if len(self._absent) > _ABSENT_IDS:
            self._absent.clear()
        unknown = [tx_id for tx_id in ids if tx_id not in self._absent]
        rows = self.database.look_up(_POSITIONS, unknown)
        self._absent |= set(unknown[:_ABSENT_IDS]).difference(row[0] for row in rows)
        return rows


def _entries(rows: Sequence[Any]) -> Iterator[Entry]:
    for serial, tx_id, height, code, data, size in rows:
        yield Entry(serial, tx_id, height, Result(code, data), size)

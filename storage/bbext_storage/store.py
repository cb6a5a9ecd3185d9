"""The chain on disk: blocks, results and state, committed together or not at all.

Rows are only ever added, except in `access` and `facts`. So a reader needs no long transaction to
see one height: it leaves out the serials of later blocks. A transaction's bytes are read by `raws`
and `part`, from its row or from the body files.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy import bindparam, select

from bbext_chain.ledger.block import Header, InvalidBlock, Result
from bbext_chain.ledger.execution import Executed
from bbext_storage.bodies import BodyFiles, Spans
from bbext_storage.database import PAGE_BYTES, Database
from bbext_storage.errors import StorageError, damaged
from bbext_storage.log import Place
from bbext_storage.records import MAX_INTEGER as MAX_INTEGER
from bbext_storage.records import RecordReader, add_rows
from bbext_storage.schema import access, blocks, chain, facts, records, spans, transactions

BODIES = "bodies"
"""The folder of the body files, beside the database."""

_ROW_BYTES = 64
"""About what a record's row takes, or an id in its index."""
_PAGE_ENTRIES = 250
_PAGE_DATA_BYTES = 256 * 1024
_SPAN_GAP_BYTES = 4096
_ABSENT_IDS = 2**16

_tx = transactions.c
_size = sa.func.coalesce(_tx.size, sa.func.length(_tx.raw))
_place = (_tx.segment, _tx.start, _tx.size)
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
_RAWS_IN_RANGE = select(_tx.raw, *_place).where(_in_range).order_by(_tx.serial)
_PLACE = select(*_place).where(_tx.serial == bindparam("serial"))
_POSITIONS = "SELECT id, serial, height FROM transactions WHERE id IN ({})"
_SPANS = (
    select(spans.c.start, spans.c.stop)
    .where(spans.c.segment == bindparam("segment"))
    .order_by(spans.c.start)
)
_LAST_SPAN = select(spans).order_by(spans.c.segment.desc(), spans.c.start.desc()).limit(1)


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
                    "genesis must not change after a chain's first start"
                )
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
        entries: list[tuple[Any, ...]] = []
        written: list[tuple[Any, ...]] = []
        named: list[Place] = []
        for serial, (tx, outcome) in enumerate(
            zip(block.transactions, block.outcomes, strict=True), first
        ):
            body: tuple[Any, ...] = (tx.raw, None, None, None)
            if place := places.get(tx.id):
                named.append(place)
                body = (b"", *place)
            entries.append((serial, tx.id, header.height, outcome.code, outcome.data, *body))
            add_rows(written, serial, tx.raw, outcome.writes)
        db = self.database
        # Ids are random, so each can dirty a page of their index.
        of_index = min(len(entries) * PAGE_BYTES, (first + len(entries)) * _ROW_BYTES)
        in_rows = header.size - sum(place.size for place in named)
        in_rows += (2 * len(entries) + len(written)) * _ROW_BYTES
        with db.transaction(dirtied=of_index + in_rows):
            db.insert(blocks, [(header.height, first, header.encode(), certificate, block.marks)])
            db.insert(spans, _spans(named))
            db.insert(transactions, entries)
            db.insert(records, written)
            db.insert(access, list(block.access.items()), "OR REPLACE")
            db.insert(facts, list(block.facts.items()), "OR REPLACE")
        self._access.update(block.access)
        self._facts.update(block.facts)
        self.head = StoredBlock(header, certificate, first, block.marks)

    def blocks(self, height: int, limit: int) -> list[StoredBlock]:
        """Up to `limit` blocks from `height` down."""
        rows = self.database.run(_BLOCKS, height=height, limit=limit)
        try:
            return [
                StoredBlock(Header.decode(r.header), r.certificate, r.first_serial, r.marks or b"")
                for r in rows
            ]
        except (InvalidBlock, TypeError) as error:
            raise damaged(self.database.path, error) from None

    def block(self, height: int) -> StoredBlock | None:
        if not 1 <= height <= self.height:
            return None
        found = self.head if height == self.height else next(iter(self.blocks(height, 1)), None)
        if found is None or found.header.height != height:
            raise damaged(self.database.path, f"block {height} is missing")
        return found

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
        return [self.body(*row) for row in self.database.run(_RAWS_IN_RANGE, start=start, end=end)]

    def body(self, raw: bytes, segment: int | None, start: int, size: int) -> bytes:
        """A transaction's bytes, from those columns of its row."""
        return raw if segment is None else self.body_files.read(Place(segment, start, size))

    def part(self, serial: int, start: int, size: int) -> bytes:
        rows = self.database.run(_PLACE, serial=serial)
        if rows and rows[0].segment is not None:
            segment, offset, whole = rows[0]
            part = self.body_files.read(Place(segment, offset + start, size))[
                : max(whole - start, 0)
            ]
        else:
            part = self.database.read_blob(_tx.raw, serial, start, size)
        if len(part) != size:
            raise damaged(self.database.path, f"transaction number {serial} is cut short")
        return part

    def find(self, ids: Sequence[bytes]) -> dict[bytes, Entry]:
        return {entry.id: entry for entry in _entries(self.database.look_up(_ENTRIES_BY_ID, ids))}

    def committed(self, ids: Sequence[bytes], end: int = MAX_INTEGER) -> set[bytes]:
        """Those of `ids` that are in a block, with a serial below `end`."""
        return {tx_id for tx_id, serial, _ in self._positions(ids) if serial < end}

    def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        """The height of each of `ids` that is in a block."""
        return {tx_id: height for tx_id, _, height in self._positions(ids)}

    def spans(self, segment: int) -> Spans:
        return [(start, stop) for start, stop in self.database.run(_SPANS, segment=segment)]

    def check_body_files(self, newest: int) -> None:
        """Raise `Damaged` unless they reach as far as rows name. `newest` is their last segment."""
        for segment, _, stop in self.database.run(_LAST_SPAN):
            if segment > newest or stop > self.body_files.size(segment):
                raise damaged(self.body_files.folder, "its last transactions are missing")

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


def _spans(places: list[Place]) -> list[tuple[Any, ...]]:
    merged: list[tuple[Any, ...]] = []
    for segment, start, size in sorted(places):
        if merged and merged[-1][0] == segment and start <= merged[-1][2] + _SPAN_GAP_BYTES:
            merged[-1] = (segment, merged[-1][1], start + size)
        else:
            merged.append((segment, start, start + size))
    return merged

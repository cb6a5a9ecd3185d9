"""The chain on disk: blocks, results and state, committed together or not at all.

Rows are only ever added, except in `access`. So a reader needs no long transaction to see one
height: it leaves out the serials of later blocks. A transaction's bytes are read by `raws`, `part`
and nothing else.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy import bindparam, select

from bbext_chain.ledger.block import Header, InvalidBlock, Result
from bbext_chain.ledger.execution import Executed
from bbext_storage.database import Database
from bbext_storage.errors import StorageError, damaged
from bbext_storage.schema import access, blocks, chain, records, transactions

MAX_INTEGER = 2**63 - 1

_LARGE_BLOCK_BYTES = 4 * 2**20
_INDEX_BYTES_PER_ID = 4096
_IDS_PER_QUERY = 900
_PAGE_ENTRIES = 250
_PAGE_DATA_BYTES = 256 * 1024
_PROBE_BYTES = 16
_PROBES = 8
_PROBE_REACH = 4096

_tx, _record = transactions.c, records.c
_in_range = (_tx.serial >= bindparam("start")) & (_tx.serial < bindparam("end"))

_BLOCKS = (
    select(blocks)
    .where(blocks.c.height <= bindparam("height"))
    .order_by(blocks.c.height.desc())
    .limit(bindparam("limit"))
)
_ENTRIES = select(_tx.serial, _tx.id, _tx.height, _tx.code, _tx.data, sa.func.length(_tx.raw))
_ENTRIES_BY_ID = _ENTRIES.where(_tx.id.in_(bindparam("ids", expanding=True)))
_ENTRIES_IN_RANGE = _ENTRIES.where(_in_range).order_by(_tx.serial)
_IDS = select(_tx.id).where(
    _tx.id.in_(bindparam("ids", expanding=True)), _tx.serial < bindparam("end")
)
_DATA_SIZES_IN_RANGE = select(sa.func.length(_tx.data)).where(_in_range).order_by(_tx.serial)
_SIZES_IN_RANGE = select(sa.func.length(_tx.raw)).where(_in_range).order_by(_tx.serial)
_RAWS_IN_RANGE = select(_tx.raw).where(_in_range).order_by(_tx.serial)
_VERSIONS = (
    select(_record.serial, _tx.id, _tx.height, _record.size)
    .join_from(records, transactions, _record.serial == _tx.serial)
    .where(_record.key == bindparam("key"), _record.serial < bindparam("before"))
    .order_by(_record.serial.desc())
    .limit(bindparam("limit"))
)
_VALUE = (
    select(_record.serial, _record.start, _record.size, _record.value)
    .where(_record.key == bindparam("key"), _record.serial <= bindparam("serial"))
    .order_by(_record.serial.desc())
    .limit(1)
)
_WRITTEN = select(records).where(
    _record.serial == bindparam("serial"), _record.key.in_(bindparam("keys", expanding=True))
)
# One seek for each key. DISTINCT would walk through every version.
_KEYS = sa.text("""
    WITH RECURSIVE found(key) AS (
        SELECT min(key) FROM records WHERE key >= :first
        UNION ALL
        SELECT (SELECT min(key) FROM records WHERE key > found.key) FROM found
        WHERE substr(CAST(found.key AS BLOB), 1, length(:prefix)) = :prefix
            OR length(:prefix) = 0 AND found.key NOT NULL
        LIMIT :limit
    )
    SELECT key FROM found WHERE key IS NOT NULL
""")


class StoredBlock(NamedTuple):
    header: Header
    certificate: bytes
    first_serial: int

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


class Version(NamedTuple):
    """One write to a key."""

    serial: int
    transaction_id: bytes
    height: int
    size: int


class ChainStore:
    """Implements the ledger's `LedgerState`. If `read_only`, `head` stays as it was found."""

    def __init__(self, path: Path, chain_id: bytes, *, read_only: bool = False) -> None:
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

    def commit(self, block: Executed, certificate: bytes) -> None:
        header, first = block.header, self.transaction_count
        if header.height != self.height + 1:
            raise ValueError(f"block {header.height} does not follow block {self.height}")
        entries: list[tuple[Any, ...]] = []
        written: list[tuple[Any, ...]] = []
        for serial, (tx, outcome) in enumerate(
            zip(block.transactions, block.outcomes, strict=True), first
        ):
            entries.append((serial, tx.id, header.height, outcome.code, outcome.data, tx.raw))
            _add_records(written, serial, tx.raw, outcome.writes)
        db = self.database
        # Ids are random, so each can dirty a page of their index.
        weight = header.size + header.transaction_count * _INDEX_BYTES_PER_ID
        with db.transaction(large=weight >= _LARGE_BLOCK_BYTES):
            db.insert(blocks, [(header.height, first, header.encode(), certificate)])
            db.insert(transactions, entries)
            # A transaction that writes a key twice leaves its last value.
            db.insert(records, written, "OR REPLACE")
            db.insert(access, list(block.access.items()), "OR REPLACE")
        self._access.update(block.access)
        self.head = StoredBlock(header, certificate, first)

    def blocks(self, height: int, limit: int) -> list[StoredBlock]:
        """Up to `limit` blocks from `height` down."""
        rows = self.database.run(_BLOCKS, height=height, limit=limit)
        try:
            return [
                StoredBlock(Header.decode(r.header), r.certificate, r.first_serial) for r in rows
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
        return [row[0] for row in self.database.run(_RAWS_IN_RANGE, start=start, end=end)]

    def part(self, serial: int, start: int, size: int) -> bytes:
        """`size` bytes from `start` of the transaction at `serial`."""
        part = self.database.read_blob(_tx.raw, serial, start, size)
        if len(part) != size:
            raise damaged(self.database.path, f"transaction number {serial} is cut short")
        return part

    def find(self, ids: Sequence[bytes]) -> dict[bytes, Entry]:
        found = {}
        for at in range(0, len(ids), _IDS_PER_QUERY):
            rows = self.database.run(_ENTRIES_BY_ID, ids=ids[at : at + _IDS_PER_QUERY])
            found.update({entry.id: entry for entry in _entries(rows)})
        return found

    def committed(self, ids: Sequence[bytes], end: int = MAX_INTEGER) -> set[bytes]:
        """Those of `ids` that are in a block, with a serial below `end`."""
        return {
            row[0]
            for at in range(0, len(ids), _IDS_PER_QUERY)
            for row in self.database.run(_IDS, ids=ids[at : at + _IDS_PER_QUERY], end=end)
        }

    def access(self, key: bytes) -> bool | None:
        return self._access.get(key)

    def get(self, key: str, serial: int = MAX_INTEGER) -> bytes | None:
        """The value of `key`, now or just after the transaction at `serial`."""
        for written, start, size, value in self.database.run(_VALUE, key=key, serial=serial):
            return self.part(written, start, size) if value is None else bytes(value)
        return None

    def history(self, key: str, before: int, limit: int) -> list[Version]:
        """Writes to `key` by transactions before the serial `before`, newest first."""
        rows = self.database.run(_VERSIONS, key=key, before=before, limit=limit)
        return [Version(*row) for row in rows]

    def keys(self, prefix: str, after: str, limit: int) -> list[str]:
        """Keys that start with `prefix` and sort after `after`, by code point."""
        first = max(prefix, after + "\0" if after else "")
        rows = self.database.run(_KEYS, first=first, prefix=prefix.encode(), limit=limit)
        return [key for (key,) in rows if key.startswith(prefix)]

    def written_by(self, serial: int, raw: bytes, keys: Sequence[str]) -> dict[str, bytes | None]:
        """What the state holds for `keys` from the transaction `raw` at `serial`."""
        found = {}
        for at in range(0, len(keys), _IDS_PER_QUERY):
            rows = self.database.run(_WRITTEN, serial=serial, keys=keys[at : at + _IDS_PER_QUERY])
            for key, _, size, start, value in rows:
                if value is None and start is not None and start >= 0:
                    value = raw[start : start + size]
                found[key] = value if value is not None and len(value) == size else None
        return found

    def close(self) -> None:
        self.database.close()


def _entries(rows: Sequence[Any]) -> Iterator[Entry]:
    for serial, tx_id, height, code, data, size in rows:
        yield Entry(serial, tx_id, height, Result(code, data), size)


def _find(raw: bytes, value: bytes, position: int) -> int | None:
    """A value's first bytes may also stand in its key, or in the length before it."""
    start = position - 1
    for _ in range(_PROBES):
        start = raw.find(value[:_PROBE_BYTES], start + 1, position + _PROBE_REACH)
        if start < 0:
            break
        if raw.startswith(value, start):
            return start
    return None


def _add_records(
    rows: list[tuple[Any, ...]], serial: int, raw: bytes, writes: Sequence[tuple[str, bytes]]
) -> None:
    """Make a row for each write, pointing into `raw` if the value stands just past the last one."""
    position = 0
    for key, value in writes:
        start = _find(raw, value, position)
        if start is not None:
            position = start + len(value)
            rows.append((key, serial, len(value), start, None))
        else:
            rows.append((key, serial, len(value), None, value))

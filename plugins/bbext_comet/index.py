"""Headers, results and events, in a database beside the node's own.

All of it follows from the chain and the application, so it is rebuilt when both start from nothing.
A block's rows are durable before the application commits that block, since after that its results
cannot be had again. Transactions' bytes are not here: a row says where in a bundle they lie.

A result can have many megabytes. A row is read without a long one, which then comes in fragments.
"""

import sqlite3
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, closing
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import trio

from bbext_comet import query
from bbext_comet.schema import Message, field_boundary, pb
from bbext_comet.state import State
from bbext_storage import page_cache
from bbext_storage.database import sqlite_errors
from bbext_storage.errors import StorageError, damaged

VALUE_BYTES = 4 * query.MAX_LENGTH + 1
"""An indexed value is cut here, beyond the length of any text in a query."""

SLICE_BYTES = 48 * 1024
"""How much is read for a client in one go. It makes 64 KiB of base64, and takes a millisecond."""

_VERSION = 1
_PAGE_BYTES = 16384
_SCHEMA = f"""
    PRAGMA page_size = {_PAGE_BYTES};
    PRAGMA journal_mode = WAL;
    BEGIN;
    CREATE TABLE states (height INTEGER PRIMARY KEY, state BLOB NOT NULL);
    CREATE TABLE blocks (
        height INTEGER PRIMARY KEY, hash BLOB NOT NULL UNIQUE, first INTEGER NOT NULL,
        count INTEGER NOT NULL, size INTEGER NOT NULL, header BLOB NOT NULL, result BLOB NOT NULL
    );
    CREATE TABLE txs (
        serial INTEGER PRIMARY KEY, hash BLOB NOT NULL, height INTEGER NOT NULL,
        place INTEGER NOT NULL, code INTEGER NOT NULL, bundle INTEGER NOT NULL,
        start INTEGER NOT NULL, size INTEGER NOT NULL, result BLOB NOT NULL
    );
    CREATE INDEX txs_by_hash ON txs (hash, height);
    CREATE INDEX txs_by_height ON txs (height);
    CREATE TABLE txs_events (
        name BLOB, value BLOB, owner INTEGER, event INTEGER, PRIMARY KEY (name, value, owner, event)
    ) WITHOUT ROWID;
    CREATE TABLE blocks_events (
        name BLOB, value BLOB, owner INTEGER, event INTEGER, PRIMARY KEY (name, value, owner, event)
    ) WITHOUT ROWID;
    PRAGMA user_version = {_VERSION};
    COMMIT;
"""
_SETTINGS = (
    "synchronous = FULL",
    f"cache_size = -{page_cache.MOST_KIB}",
    "journal_size_limit = 67108864",
)
_SHORT_RESULT = f"CASE WHEN length(result) <= {SLICE_BYTES} THEN result END"
_ROW_BYTES = 256
"""About what a transaction's row adds to a reply, beside its result."""
_MOST_FRAGMENTS = 64
"""SQLite walks a long value from its start for each read, so the number of reads is bounded."""
_LONGEST_FIELD_HEAD = 20
_TXS_PER_SLICE, _ATTRIBUTES_PER_SLICE = 64, 512
_HASHES_PER_QUERY = 500


class BlockRow(NamedTuple):
    """`first` is the serial of its first transaction. `result` lacks those of the transactions."""

    height: int
    hash: bytes
    first: int
    tx_count: int
    size: int
    header: bytes
    result: bytes | None


class TxRow(NamedTuple):
    """Its bytes are `size` from `start` of the bundle at that place in the node's block."""

    serial: int
    hash: bytes
    height: int
    place: int
    code: int
    bundle: int
    start: int
    size: int
    result: bytes | None


class Index:
    """Readers see a block once `adding` has ended."""

    def __init__(self, path: Path, last_height: int) -> None:
        """Whatever is above `last_height` is dropped: the chain may be an older backup."""
        self.path = path
        self._cache = page_cache.PageCache()
        with sqlite_errors(path):
            self._writer = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            version = self._writer.execute("PRAGMA user_version").fetchone()[0]
            if version > _VERSION:
                self._writer.close()
                raise StorageError(f"{path} is newer than this program; upgrade it")
            if not version:
                self._writer.executescript(_SCHEMA)
            for setting in _SETTINGS:
                self._writer.execute(f"PRAGMA {setting}")
            self._reader = sqlite3.connect(path, isolation_level=None)
            if above := self.block(last_height + 1):
                self._drop_from(above)

    def last_height(self) -> int | None:
        """None before InitChain."""
        sql = "SELECT max(height) FROM blocks UNION ALL SELECT max(height) FROM states"
        return max((height for (height,) in self._read(sql) if height is not None), default=None)

    def state(self, height: int) -> State:
        sql = "SELECT state FROM states WHERE height <= ? ORDER BY height DESC LIMIT 1"
        return msgspec.msgpack.decode(self._read(sql, height)[0][0], type=State)

    def block(self, height: int) -> BlockRow | None:
        columns = f"height, hash, first, count, size, header, {_SHORT_RESULT}"
        rows = self._read(f"SELECT {columns} FROM blocks WHERE height = ?", height)
        return BlockRow(*rows[0]) if rows else None

    def height_of(self, block_hash: bytes) -> int | None:
        rows = self._read("SELECT height FROM blocks WHERE hash = ?", block_hash)
        return rows[0][0] if rows else None

    def tx(self, serial: int) -> TxRow:
        return self._slice(serial, serial + 1)[0]

    def txs(self, block: BlockRow) -> Iterator[list[TxRow]]:
        """The rows of its transactions, a slice at a time."""
        serial, end = block.first, block.first + block.tx_count
        while serial < end:
            rows = self._slice(serial, end)
            serial += len(rows)
            yield rows

    def hashes(self, block: BlockRow) -> list[bytes]:
        sql = "SELECT hash FROM txs WHERE height = ? ORDER BY serial"
        return [tx_hash for (tx_hash,) in self._read(sql, block.height)]

    def fragments(self, row: BlockRow | TxRow) -> Iterator[Message]:
        """Messages that give the row's result if they are merged. A short result is one."""
        table, kind = ("txs", pb.Result)
        if isinstance(row, BlockRow):
            table, kind = "blocks", pb.ResponseFinalizeBlock
        if row.result is not None:
            yield kind.FromString(row.result)
            return
        start, size = 0, 1
        while start < size:
            with (
                sqlite_errors(self.path),
                self._reader.blobopen(table, "result", row[0], readonly=True) as blob,
            ):
                size = len(blob)
                least = max(SLICE_BYTES, size // _MOST_FRAGMENTS)
                blob.seek(start)
                data = blob.read(least + _LONGEST_FIELD_HEAD)
                end = field_boundary(data, least) or size - start
                data = data[:end] + blob.read(max(end - len(data), 0))
            start += end
            yield kind.FromString(data)

    def serial_of(self, tx_hash: bytes, last_height: int) -> int | None:
        """Of a transaction that ran more than once, the last success, or else the last run."""
        sql = "SELECT serial FROM txs WHERE hash = ? AND height <= ? ORDER BY code > 0, -serial"
        rows = self._read(f"{sql} LIMIT 1", tx_hash, last_height)
        return rows[0][0] if rows else None

    def ran_between(self, hashes: Sequence[bytes], after: int, before: int) -> set[bytes]:
        found: set[bytes] = set()
        for at in range(0, len(hashes) if after + 1 < before else 0, _HASHES_PER_QUERY):
            part = hashes[at : at + _HASHES_PER_QUERY]
            sql = (
                "SELECT hash FROM txs INDEXED BY txs_by_hash "
                f"WHERE height > ? AND height < ? AND hash IN ({','.join('?' * len(part))})"
            )
            found.update(tx_hash for (tx_hash,) in self._read(sql, after, before, *part))
        return found

    def next_serial(self) -> int:
        return int(self._read("SELECT coalesce(max(serial) + 1, 0) FROM txs")[0][0])

    def put_state(self, height: int, state: State) -> None:
        self._insert("states", [(height, msgspec.msgpack.encode(state))])

    @asynccontextmanager
    async def adding(self) -> AsyncIterator[None]:
        """What is put inside is durable at the end, or dropped if there is an error."""
        with sqlite_errors(self.path):
            self._writer.execute("BEGIN IMMEDIATE")
            before = self._writer.total_changes
            try:
                yield
                # Hashes and attributes are scattered, so each row may change a page of its own.
                dirtied = (self._writer.total_changes - before) * _PAGE_BYTES
                if resize := self._cache.resize(dirtied):
                    self._writer.execute(resize)
                await trio.to_thread.run_sync(self._writer.commit)
            finally:
                self._writer.rollback()

    async def put_block(self, block: BlockRow, txs: Iterable[tuple[TxRow, Message]]) -> None:
        """Each transaction comes with its decoded result."""
        self._insert("blocks", [block])
        events = pb.ResponseFinalizeBlock.FromString(block.result).events
        await self._put_attributes("blocks_events", _attributes(events, block.height))
        rest = iter(txs)
        while part := list(islice(rest, _TXS_PER_SLICE)):
            await trio.lowlevel.checkpoint()
            self._insert("txs", [row for row, _ in part])
            rows = (found for row, result in part for found in _attributes(result.events, row[0]))
            await self._put_attributes("txs_events", rows)

    def close(self) -> None:
        self._reader.close()
        self._writer.close()

    async def _put_attributes(self, table: str, rows: Iterator[tuple[Any, ...]]) -> None:
        while part := list(islice(rows, _ATTRIBUTES_PER_SLICE)):
            self._insert(table, part)
            if len(part) == _ATTRIBUTES_PER_SLICE:
                await trio.lowlevel.checkpoint()

    def _slice(self, first: int, end: int) -> list[TxRow]:
        columns = f"serial, hash, height, place, code, bundle, start, size, {_SHORT_RESULT}"
        sql = f"SELECT {columns} FROM txs WHERE serial >= ? AND serial < ? ORDER BY serial"
        rows, size = [], 0
        with sqlite_errors(self.path), closing(self._reader.execute(sql, (first, end))) as found:
            for row in map(TxRow._make, found):
                rows.append(row)
                if (size := size + _ROW_BYTES + row.size + len(row.result or b"")) >= SLICE_BYTES:
                    break
        if not rows:
            raise damaged(self.path, f"transaction number {first} is missing")
        return rows

    def _read(self, sql: str, *arguments: object) -> list[Any]:
        with sqlite_errors(self.path):
            return self._reader.execute(sql, arguments).fetchall()

    def _insert(self, table: str, rows: Sequence[tuple[Any, ...]]) -> None:
        if rows:
            sql = f"INSERT OR REPLACE INTO {table} VALUES ({','.join('?' * len(rows[0]))})"
            with sqlite_errors(self.path):
                self._writer.executemany(sql, rows)

    def _drop_from(self, block: BlockRow) -> None:
        self._writer.execute("BEGIN IMMEDIATE")
        for table in ("states", "blocks", "txs"):
            self._writer.execute(f"DELETE FROM {table} WHERE height >= ?", (block.height,))
        for table, first in (("blocks_events", block.height), ("txs_events", block.first)):
            self._writer.execute(f"DELETE FROM {table} WHERE owner >= ?", (first,))
        self._writer.commit()


def _attributes(events: Iterable[Message], owner: int) -> Iterator[tuple[bytes, bytes, int, int]]:
    for number, event in enumerate(events):
        if kind := event.type:
            for attribute in event.attributes:
                if attribute.index and (key := attribute.key):
                    yield kind + b"." + key, attribute.value[:VALUE_BYTES], owner, number

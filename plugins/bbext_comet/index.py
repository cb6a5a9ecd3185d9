"""Headers, results and events, in a database beside the node's own.

All of it follows from the chain and the application, so it is rebuilt when both start from nothing.
A block's rows are durable before the application commits that block, since after that its results
cannot be had again. Transactions' bytes are not here: a row says where in a bundle they lie.
"""

import sqlite3
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import trio

from bbext_comet import query
from bbext_comet.schema import Message, pb
from bbext_comet.state import State
from bbext_storage.database import sqlite_errors
from bbext_storage.errors import StorageError

VALUE_BYTES = 4 * query.MAX_LENGTH + 1
"""An indexed value is cut here, beyond the length of any text in a query."""

_VERSION = 1
_SCHEMA = f"""
    PRAGMA page_size = 16384;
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
_SETTINGS = ("synchronous = FULL", "cache_size = -24000", "journal_size_limit = 67108864")
_TXS_PER_SLICE = 64
_HASHES_PER_QUERY = 500


class BlockRow(NamedTuple):
    """`first` is the serial of its first transaction. `result` lacks those of the transactions."""

    height: int
    hash: bytes
    first: int
    tx_count: int
    size: int
    header: bytes
    result: bytes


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
    result: bytes


class Index:
    """Readers see a block once `adding` has ended."""

    def __init__(self, path: Path, last_height: int) -> None:
        """Whatever is above `last_height` is dropped: the chain may be an older backup."""
        self.path = path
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
        rows = self._read("SELECT * FROM blocks WHERE height = ?", height)
        return BlockRow(*rows[0]) if rows else None

    def height_of(self, block_hash: bytes) -> int | None:
        rows = self._read("SELECT height FROM blocks WHERE hash = ?", block_hash)
        return rows[0][0] if rows else None

    def txs(self, first: int, count: int) -> list[TxRow]:
        sql = "SELECT * FROM txs WHERE serial >= ? AND serial < ? ORDER BY serial"
        return [TxRow(*row) for row in self._read(sql, first, first + count)]

    def places(self, block: BlockRow) -> list[tuple[bytes, int, int, int]]:
        """The hash, bundle, start and size of each of its transactions."""
        sql = "SELECT hash, bundle, start, size FROM txs WHERE height = ? ORDER BY serial"
        return self._read(sql, block.height)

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
            try:
                yield
                await trio.to_thread.run_sync(self._writer.commit)
            finally:
                self._writer.rollback()

    async def put_block(self, block: BlockRow, txs: Iterable[tuple[TxRow, Message]]) -> None:
        """Each transaction comes with its decoded result."""
        self._insert("blocks", [block])
        events = pb.ResponseFinalizeBlock.FromString(block.result).events
        self._insert("blocks_events", list(_attributes(events, block.height)))
        rest = iter(txs)
        while part := list(islice(rest, _TXS_PER_SLICE)):
            await trio.lowlevel.checkpoint()
            self._insert("txs", [row for row, _ in part])
            rows = [found for row, result in part for found in _attributes(result.events, row[0])]
            self._insert("txs_events", rows)

    def close(self) -> None:
        self._reader.close()
        self._writer.close()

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

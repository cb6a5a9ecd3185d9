"""One SQLite connection: durable settings, migrations, and errors that name their cause."""

import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, cast

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from bbext_storage import page_cache, schema
from bbext_storage.chores import Chores
from bbext_storage.errors import StorageError, damaged, disk_full, file_errors, shortage
from bbext_storage.syncs import sync_path, timed

PAGE_BYTES = 16384
LAYOUT = (
    f"page_size = {PAGE_BYTES}",
    # Nothing is vacuumed. This keeps a map of pages, by which SQLite finds a place deep in a blob
    # without reading all that comes before it.
    "auto_vacuum = INCREMENTAL",
)
"""For a new file. On an old one, these would cost a write."""
_SETTINGS = (
    "journal_mode = WAL",
    "synchronous = FULL",
    "secure_delete = OFF",
    f"cache_size = -{page_cache.MOST_KIB}",
    "journal_size_limit = 67108864",
)
PRAGMAS = (*LAYOUT, *_SETTINGS)

_KEYS_PER_QUERY = 250
_ROWS_PER_INSERT = 50
_CHECKPOINT_PAGES = 1000
_BACKGROUND_BYTES = 14 * 2**20
"""A little less than those pages, at which SQLite would make a commit wait for the checkpoint."""
_WAL_GROWTH_BYTES = 4 * 2**20
_WAL_POLL_SECONDS = 0.01
_ROLLBACK_HEADER = (b"SQLite format 3\0", b"\1\1")

# These change nothing, and spare the driver two failing searches for each such parameter.
sqlite3.register_adapter(bytes, bytes)
sqlite3.register_adapter(type(None), cast(Any, {}.get))


class Interrupted(Exception):
    """A long read has given way to a node's writes."""


class Database:
    """The WAL cannot start over while any connection reads, so every read must be short."""

    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        self.path = path
        with file_errors(path):
            # SQLite keeps its side files beside the target of a link.
            self.wal = Path(f"{os.path.realpath(path)}-wal")
            self._refuse_foreign_wal()
            options = self._reading_options() if read_only else "mode=rwc"
        self._uri = uri = f"{path.absolute().as_uri()}?{options}"
        self._chores = Chores()
        self._in_background = False
        self._unmoved = 0
        self._cache = page_cache.PageCache()
        self._engine = sa.create_engine(
            "sqlite://",
            creator=lambda: sqlite3.connect(uri, uri=True),
            isolation_level="AUTOCOMMIT",
            poolclass=sa.NullPool,
        )
        with self._errors():
            self._connection = self._engine.connect()
        try:
            if "unix-none" in options:
                self.run("PRAGMA locking_mode = EXCLUSIVE")
            if not read_only:
                self._prepare_to_write()
            self._migrate(read_only)
        except BaseException:
            self.close()
            raise

    def run(self, statement: sa.Executable | str, **parameters: Any) -> Sequence[Any]:
        """Run one statement and return its rows."""
        with self._errors():
            if isinstance(statement, str):
                result = self._connection.exec_driver_sql(statement)
            else:
                result = self._connection.execute(statement, parameters)
            return result.all() if result.returns_rows else ()

    def select(self, sql: str, *parameters: Any) -> list[Any]:
        with self._errors():
            return self._driver.execute(sql, parameters).fetchall()

    def look_up(self, sql: str, keys: Sequence[Any], *more: Any) -> list[tuple[Any, ...]]:
        """The rows of `sql`, whose `{}` stands for `keys`. SQLAlchemy would triple the time."""
        rows: list[tuple[Any, ...]] = []
        for at in range(0, len(keys), _KEYS_PER_QUERY):
            part = keys[at : at + _KEYS_PER_QUERY]
            with self._errors():
                rows += self._driver.execute(sql.format(",".join("?" * len(part))), (*part, *more))
        return rows

    @contextmanager
    def rows(self, query: sa.Select[Any]) -> Iterator[Iterable[Any]]:
        """The rows of a query, each loaded when it is asked for."""
        with self._errors(), self._connection.execute(query) as result:
            yield result

    def read_blob(self, column: sa.Column[bytes], row: int, start: int, size: int) -> bytes:
        """Up to `size` bytes from `start` of one value, without loading the rest."""
        table = column.table.name
        with self._errors(), self._driver.blobopen(table, column.name, row, readonly=True) as blob:
            blob.seek(max(min(start, len(blob)), 0))
            return blob.read(size)

    def insert(self, table: sa.Table, rows: list[tuple[Any, ...]], prefix: str = "OR FAIL") -> None:
        """Insert whole rows as tuples, many to a statement, in a transaction if there are several.

        Under any other `prefix`, SQLite copies each page that a statement changes, to undo it.
        """
        grouped = len(rows) - len(rows) % _ROWS_PER_INSERT
        starts = range(0, grouped, _ROWS_PER_INSERT)
        groups = ([*chain.from_iterable(rows[at : at + _ROWS_PER_INSERT])] for at in starts)
        with self._errors():
            if grouped:
                self._driver.executemany(_insert_sql(table, prefix, _ROWS_PER_INSERT), groups)
            if rest := rows[grouped:]:
                self._driver.executemany(_insert_sql(table, prefix, 1), rest)

    def has(self, table: sa.Table) -> bool:
        return bool(self.select("SELECT 1 FROM sqlite_master WHERE name = ?", table.name))

    def create_if_absent(self, table: sa.Table) -> None:
        if not self.has(table):
            with self._errors():
                table.create(self._connection)

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """The reads inside see one moment, whatever a running node commits."""
        self.run("SAVEPOINT snapshot")
        try:
            yield
        finally:
            if self._driver.in_transaction:
                self.run("RELEASE snapshot")

    @contextmanager
    def transaction(self, *, dirtied: int = 0) -> Iterator[None]:
        """Durable on exit. `dirtied` is about how many bytes of pages it changes.

        Once those add up, they move from the WAL to the main file in the background.
        """
        self._chores.finish()
        if resize := self._cache.resize(dirtied):
            self.run(resize)
        self._unmoved += dirtied
        if (due := self._unmoved >= _BACKGROUND_BYTES) != self._in_background:
            self._in_background = due
            self.run(f"PRAGMA wal_autocheckpoint = {0 if due else _CHECKPOINT_PAGES}")
        self.run("BEGIN IMMEDIATE")
        try:
            yield
            with timed(self.path):
                self.run("COMMIT")
        except BaseException:
            self._driver.rollback()
            raise
        if due:
            self._unmoved = 0
            self._chores.start(self._checkpoint)

    def integrity_problem(self) -> str | None:
        """The first thing wrong with SQLite's own structures.

        This is one read of the whole file, so it raises `Interrupted` if the WAL grows meanwhile.
        """
        done, driver, limit = threading.Event(), self._driver, self._wal_size() + _WAL_GROWTH_BYTES

        def watch() -> None:
            while not done.wait(_WAL_POLL_SECONDS):
                if self._wal_size() > limit:
                    driver.interrupt()

        watcher = threading.Thread(target=watch)
        watcher.start()
        try:
            verdict = str(self.run("PRAGMA integrity_check(1)")[0][0])
        finally:
            done.set()
            watcher.join()
        if verdict != "ok" and self._wal_size() > limit:
            # Some versions of SQLite report the pages that they did not reach as unused.
            raise Interrupted
        return None if verdict == "ok" else verdict

    def close(self) -> None:
        self._chores.close()
        self._connection.close()
        self._engine.dispose()

    @property
    def _driver(self) -> sqlite3.Connection:
        driver = self._connection.connection.driver_connection
        assert isinstance(driver, sqlite3.Connection)
        return driver

    def _checkpoint(self) -> None:
        with self._errors(), closing(sqlite3.connect(self._uri, uri=True)) as connection:
            connection.execute("PRAGMA synchronous = FULL")
            with timed(self.path):
                connection.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def _wal_size(self) -> int:
        with suppress(FileNotFoundError):
            return self.wal.stat().st_size
        return 0

    def _refuse_foreign_wal(self) -> None:
        """SQLite would lay any WAL over a restored file. A backup's header says it has none."""
        # Closing this file drops the process's locks on it, so a node opens its database once.
        if self._wal_size() and self.path.exists():
            with self.path.open("rb") as file:
                header = file.read(20)
            if (header[:16], header[18:]) == _ROLLBACK_HEADER:
                raise StorageError(
                    f"{self.wal} is left from another database than {self.path}; "
                    "restore a backup into an empty data folder"
                )

    def _reading_options(self) -> str:
        """A reader shares side files with a node, and cannot make them on read-only media."""
        shared = self.wal.with_name(self.wal.name.removesuffix("wal") + "shm")
        if os.access(self.wal.parent, os.W_OK, effective_ids=True):
            return "mode=ro"
        if self.wal.exists() and shared.exists():
            return "mode=ro"
        return "mode=ro&vfs=unix-none" if self._wal_size() else "immutable=1"

    def _prepare_to_write(self) -> None:
        for pragma in _SETTINGS if self.run("PRAGMA page_count")[0][0] else PRAGMAS:
            self.run(f"PRAGMA {pragma}")
        if self.run("PRAGMA journal_mode")[0][0] != "wal":
            raise StorageError(f"SQLite cannot keep a WAL for {self.path}; use a local disk")
        # A killed process leaves a commit that it never synced, and the node will act on it.
        with file_errors(self.wal):
            if self._wal_size():
                sync_path(self.wal)
                sync_path(self.wal.parent)

    def _migrate(self, read_only: bool) -> None:
        versioned = self.run("SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'")
        rows = self.run("SELECT version_num FROM alembic_version") if versioned else ()
        found = str(rows[0][0]) if rows else "0"
        if found == schema.REVISION:
            return
        if not found.isdecimal() or int(found) > int(schema.REVISION):
            raise StorageError(
                f"{self.path} has schema {found}, newer than this program; upgrade it"
            )
        if read_only and found not in schema.VIEWS:
            raise StorageError(f"{self.path} has schema {found}; start the node once to upgrade it")
        if read_only:
            for name, query in schema.VIEWS[found].items():
                self.run(f"CREATE TEMP VIEW {name} AS {query}")
            return
        if not versioned:
            with self._errors(), self.transaction():
                schema.metadata.create_all(self._connection)
                schema.versions.create(self._connection)
                self.insert(schema.versions, [(schema.REVISION,)])
            return
        # Alembic is slow to import, stays in memory, and is needed only here.
        from alembic import command, config

        settings = config.Config(attributes={"connection": self._connection})
        settings.set_main_option("script_location", "bbext_storage:migrations")
        with self._errors(), self.transaction():
            command.upgrade(settings, "head")

    def _errors(self) -> AbstractContextManager[None]:
        return sqlite_errors(self.path)


@contextmanager
def sqlite_errors(path: Path) -> Iterator[None]:
    """Turn SQLite's errors into ones that name the file and the cause."""
    try:
        yield
    except (sa.exc.DBAPIError, sqlite3.Error) as error:
        cause = getattr(error, "orig", error)
        match getattr(cause, "sqlite_errorcode", 0) & 0xFF:
            case sqlite3.SQLITE_FULL:
                raise disk_full(path) from error
            case sqlite3.SQLITE_CANTOPEN | sqlite3.SQLITE_READONLY | sqlite3.SQLITE_PERM:
                advice = "check the owner and mode of it and its folder, and that the disk is "
                plain = StorageError(f"cannot use {path}: {cause}; {advice}writable")
                raise shortage(path) or plain from error
            case sqlite3.SQLITE_IOERR:
                advice = "the disk may be full, read-only or failing"
                plain = StorageError(f"cannot use {path}: {cause}; {advice}")
                raise shortage(path) or plain from error
            case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_PROTOCOL:
                raise StorageError(f"{path} is locked by another process") from error
            case sqlite3.SQLITE_TOOBIG:
                raise StorageError(f"a value is too large for {path}: {cause}") from error
            case sqlite3.SQLITE_INTERRUPT:
                raise Interrupted from error
        if isinstance(cause, sqlite3.ProgrammingError):
            # The caller's mistake, such as a key that is not text. The file is sound.
            raise TypeError(str(cause)) from error
        raise damaged(path, cause) from error


@cache
def _insert_sql(table: sa.Table, prefix: str, rows: int) -> str:
    sql = str(table.insert().prefix_with(prefix).compile(dialect=sqlite.dialect()))
    return sql + f", {sql.rpartition('VALUES ')[2]}" * (rows - 1)

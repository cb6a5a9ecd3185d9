"""One SQLite connection: durable settings, migrations, and errors that name their cause."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from bbext_storage import schema
from bbext_storage.chores import Chores
from bbext_storage.errors import StorageError, damaged, disk_full

PRAGMAS = (
    "page_size = 16384",
    "journal_mode = WAL",
    "synchronous = FULL",
    "secure_delete = OFF",
    "cache_size = -24000",
    "journal_size_limit = 67108864",
)

_CHECKPOINT_PAGES = 1000


class Database:
    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        self.path = path
        uri = f"{path.absolute().as_uri()}?mode={'ro' if read_only else 'rwc'}"
        self._uri = uri
        self._chores = Chores()
        self._large = False
        self._engine = sa.create_engine(
            "sqlite://",
            creator=lambda: sqlite3.connect(uri, uri=True),
            isolation_level="AUTOCOMMIT",
            poolclass=sa.NullPool,
        )
        with self._errors():
            self._connection = self._engine.connect()
        try:
            if read_only:
                # One snapshot for as long as it is open, whatever a running node commits.
                self.run("BEGIN")
            else:
                for pragma in PRAGMAS:
                    self.run(f"PRAGMA {pragma}")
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

    def insert(self, table: sa.Table, rows: list[tuple[Any, ...]], prefix: str = "") -> None:
        """Insert whole rows as tuples, which skips SQLAlchemy's work on each row."""
        if rows:
            with self._errors():
                self._connection.exec_driver_sql(_insert_sql(table, prefix), rows)

    @contextmanager
    def transaction(self, *, large: bool = False) -> Iterator[None]:
        """Durable on exit. A `large` one moves from the WAL to the main file in the background."""
        self._chores.finish()
        if large != self._large:
            self._large = large
            self.run(f"PRAGMA wal_autocheckpoint = {0 if large else _CHECKPOINT_PAGES}")
        self.run("BEGIN IMMEDIATE")
        try:
            yield
            self.run("COMMIT")
        except BaseException:
            self._driver.rollback()
            raise
        if large:
            self._chores.start(self._checkpoint)

    def integrity_problem(self) -> str | None:
        """The first thing wrong with SQLite's own structures. Reads the whole file."""
        verdict = str(self.run("PRAGMA integrity_check(1)")[0][0])
        return None if verdict == "ok" else verdict

    def copy_to(self, path: Path) -> None:
        """Write a consistent copy to a new file."""
        with self._errors():
            target = sqlite3.connect(path)
            try:
                self._driver.backup(target)
            finally:
                target.close()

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
            connection.execute("PRAGMA wal_checkpoint(PASSIVE)")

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
        if read_only:
            raise StorageError(f"{self.path} has schema {found}; start the node once to upgrade it")
        # Alembic is slow to import, and is needed only here.
        from alembic import command, config

        settings = config.Config(attributes={"connection": self._connection})
        settings.set_main_option("script_location", "bbext_storage:migrations")
        with self._errors(), self.transaction():
            command.upgrade(settings, "head")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.DBAPIError, sqlite3.Error) as error:
            cause = getattr(error, "orig", error)
            code = getattr(cause, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_FULL:
                raise disk_full(self.path) from error
            if code in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
                raise StorageError(
                    f"cannot use {self.path}: {cause}; the disk may be full, read-only or failing"
                ) from error
            if code == sqlite3.SQLITE_BUSY:
                raise StorageError(f"{self.path} is locked by another process") from error
            raise damaged(self.path, cause) from error


@cache
def _insert_sql(table: sa.Table, prefix: str) -> str:
    return str(table.insert().prefix_with(prefix).compile(dialect=sqlite.dialect()))

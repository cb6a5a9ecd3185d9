"""A copy of the chain database at one height, in one file that appears whole or not at all."""

import errno
import fcntl
import os
import sqlite3
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from sqlalchemy import select
from sqlalchemy.dialects import sqlite
from sqlalchemy.schema import CreateTable

from bbext_storage import schema
from bbext_storage.database import LAYOUT, sqlite_errors
from bbext_storage.errors import damaged, file_errors
from bbext_storage.folder import sync_folder
from bbext_storage.scans import Pieces, Scan
from bbext_storage.store import MAX_INTEGER, ChainStore
from bbext_storage.syncs import sync_file

_PARTIAL = ".bbext-partial"
_SMALL = (schema.chain, schema.access, schema.facts)
# The file has no name that anyone trusts until it is complete and synced, so it needs no journal.
# Nor is it marked as having a WAL, so it opens on read-only media.
_PRAGMAS = (
    *LAYOUT,
    "journal_mode = OFF",
    "synchronous = OFF",
    "cache_size = -64000",
)
# One sync of everything at the end would keep the disk from the node for as long as it takes.
_SYNC_BYTES = 4 * 2**20


def copy_chain(store: ChainStore, target: Path) -> int:
    """Return the copy's height. Raises `FileExistsError` rather than replace a file."""
    source = store.database
    with source.snapshot():
        contents = {table.name: source.run(select(table)) for table in _SMALL}
        head = next(iter(store.blocks(MAX_INTEGER, 1)), None)
    height, end = (head.header.height, head.end_serial) if head else (0, 0)
    scan = Scan(source)
    with (
        _new_file(target) as (partial, file),
        sqlite_errors(target),
        closing(sqlite3.connect(f"{partial.as_uri()}?nolock=1", uri=True)) as copy,
    ):
        for statement in (*(f"PRAGMA {p}" for p in _PRAGMAS), *_definitions()):
            copy.execute(statement)
        for name, rows in contents.items():
            _insert(copy, name, rows)
        synced = 0
        for name, pieces, expected in (
            ("blocks", scan.blocks(height), height),
            ("transactions", _with_bodies(store, scan.transactions(end)), end),
            ("records", scan.records(end), None),
        ):
            count = 0
            for rows in pieces:
                _insert(copy, name, rows)
                count += len(rows)
                if (size := os.fstat(file).st_size) >= synced + _SYNC_BYTES:
                    with file_errors(target):
                        sync_file(file, target)
                    synced = size
            if expected not in (count, None):
                raise damaged(source.path, f"it has {count} {name} of {expected}")
    return height


def _definitions() -> Iterator[str]:
    for table in schema.metadata.sorted_tables:
        yield str(CreateTable(table).compile(dialect=sqlite.dialect()))
    yield "CREATE TABLE alembic_version (version_num VARCHAR(32) NOT NULL PRIMARY KEY)"
    yield f"INSERT INTO alembic_version VALUES ('{schema.REVISION}')"


def _with_bodies(store: ChainStore, pieces: Pieces) -> Pieces:
    """The copy stands alone, so each row holds its transaction."""
    for rows in pieces:
        raws = store.raws(rows[0][0], rows[-1][0] + 1)
        yield [(*row[:-4], raw, None, None, None) for row, raw in zip(rows, raws, strict=True)]


def _insert(copy: sqlite3.Connection, table: str, rows: Sequence[Any]) -> None:
    if rows:
        marks = ", ".join("?" * len(rows[0]))
        copy.executemany(f'INSERT INTO "{table}" VALUES ({marks})', map(tuple, rows))
        copy.commit()


@contextmanager
def _new_file(target: Path) -> Iterator[tuple[Path, int]]:
    """A hidden file beside `target`, which gets that name if the block ends well."""
    folder = target.absolute().parent
    _require_free(target)
    with file_errors(target):
        _remove_abandoned(folder)
        file, name = tempfile.mkstemp(_PARTIAL, ".", folder)
    partial = Path(name)
    try:
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
        yield partial, file
        with file_errors(target):
            sync_file(file, partial)
        _publish(partial, target)
    finally:
        os.close(file)
        with suppress(OSError):
            partial.unlink()
    with file_errors(target):
        sync_folder(folder)


def _publish(partial: Path, target: Path) -> None:
    try:
        os.link(partial, target)
    except OSError:
        # Some file systems have no links. A rename would replace a file, so look first.
        _require_free(target)
        with file_errors(target):
            partial.rename(target)


def _require_free(target: Path) -> None:
    if os.path.lexists(target):
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(target))


def _remove_abandoned(folder: Path) -> None:
    """Remove what killed copies have left. One that is under way holds a lock on its file."""
    for path in folder.glob(f".*{_PARTIAL}"):
        with suppress(OSError):
            file = os.open(path, os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                path.unlink()
            finally:
                os.close(file)

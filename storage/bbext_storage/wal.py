"""Tells whether the WAL that lies beside a chain's database belongs to it.

SQLite lays any WAL over any file, and a writer then merges the two for good. But a copy in two
passes leaves an old WAL beside a newer database, and a partial restore does the reverse. So the
database is read once without its WAL and once with it, by readers that change neither.
"""

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from bbext_storage.errors import Damaged, file_errors
from bbext_storage.folder import set_aside

_EXTENT = """SELECT
    (SELECT id FROM chain), (SELECT coalesce(max(height), 0) FROM blocks),
    (SELECT coalesce(max(serial), -1) FROM transactions)
"""
_ADDED = """SELECT
    (SELECT count(*) FROM blocks WHERE height > ?),
    (SELECT count(*) FROM transactions WHERE serial > ?)
"""
_HEAD_BYTES, _FRAME_HEAD_BYTES = 32, 24
_MISFITS = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
_WAL_VERSIONS = b"\2\2"
"""Bytes 18 and 19 of a database that keeps a WAL."""


def check_wal(path: Path) -> None:
    """Set aside a WAL that adds nothing, and refuse one that does not fit. Call it before opening
    the database, since closing a file drops all of a process's locks on it."""
    wal = Path(f"{os.path.realpath(path)}-wal")
    with file_errors(path):
        if not wal.exists() or not wal.stat().st_size:
            return
        if not path.exists() or not path.stat().st_size:
            set_aside(wal, "has lost its database")
            return
        with path.open("rb") as file:
            if file.read(20)[18:] != _WAL_VERSIONS:
                # `Database` refuses this for readers too.
                return
    try:
        with _reader(path, "immutable=1") as alone:
            chain, height, serial = alone.execute(_EXTENT).fetchone()
    except sqlite3.Error:
        # The file is new, or a crash has cut a checkpoint short. Only the WAL can mend that.
        return
    try:
        with _reader(path, "mode=ro") as both:
            found, last_height, last_serial = both.execute(_EXTENT).fetchone()
            added = both.execute(_ADDED, (height, serial)).fetchone()
    except sqlite3.Error as error:
        if error.sqlite_errorcode & 0xFF not in _MISFITS:
            return
    else:
        if last_height < height:
            set_aside(wal, "is older than its database")
            return
        fits = chain in (None, found) and added == (last_height - height, last_serial - serial)
        # Each block is a commit. With too few, the file lacks what came before the WAL began,
        # unless it only seems to because a checkpoint was cut short.
        if fits and (last_height - height <= _count_commits(wal) or not _is_whole(path)):
            return
    raise Damaged(
        f"{wal} does not belong to {path}, as they were copied at different times; "
        "move the first away, and the node fetches the newer blocks from its peers"
    )


def _count_commits(wal: Path) -> int:
    with file_errors(wal), wal.open("rb", buffering=0) as file:
        head, commits = file.read(_HEAD_BYTES), 0
        page_bytes, salts = int.from_bytes(head[8:12]), head[16:24]
        while len(frame := file.read(_FRAME_HEAD_BYTES)) >= 16 and frame[8:16] == salts:
            # A commit's frame has the size of the database, and any other has 0.
            commits += any(frame[4:8])
            file.seek(page_bytes, os.SEEK_CUR)
    return commits


def _is_whole(path: Path) -> bool:
    with suppress(sqlite3.Error), _reader(path, "immutable=1") as alone:
        return bool(alone.execute("PRAGMA quick_check(1)").fetchone()[0] == "ok")
    return False


def _reader(path: Path, options: str) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(f"{path.absolute().as_uri()}?{options}", uri=True))

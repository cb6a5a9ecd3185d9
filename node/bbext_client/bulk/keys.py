"""A file's keys, indexed on disk, so that memory does not grow with the file.

Rows are numbered from 0 in file order. A row's place is where people find it: a line or an item.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from bbext_client.bulk.reading import Reading, counted
from bbext_client.errors import ClientError

_AT_ONCE = 300
"""Rows in one statement, for which an old SQLite allows 999 values."""


@contextmanager
def temporary_database() -> Iterator[sqlite3.Connection]:
    """A database in a file that has no name, so that not even a kill leaves it behind."""
    try:
        with closing(sqlite3.connect("")) as database:
            yield database
    except sqlite3.OperationalError as error:
        raise _unusable(error) from None


def _unusable(error: sqlite3.OperationalError) -> ClientError:
    return ClientError(f"cannot use a temporary file: {error}")


class Keys:
    """Call `add` for each row, and `finish` before any question."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.rows = 0
        self.has_repeats = False
        self._database = database
        self._query("CREATE TABLE rows (key TEXT, place INTEGER, spelling TEXT)")
        self._waiting: list[str | int] = []

    def add(self, key: str, place: int, spelling: str) -> None:
        """`spelling` is how the file has the key, or empty if it has just that text."""
        self._waiting += key, place, spelling
        if len(self._waiting) == 3 * _AT_ONCE:
            self._flush()

    def finish(self, reading: Reading) -> None:
        """Say how many rows are replaced by later ones, or refuse them."""
        self._flush()
        self._query("CREATE INDEX by_key ON rows (key)")
        # SQLite takes the bare `key` from the group that has the least row.
        replaced, row, key = self._query(
            "SELECT sum(times - 1), min(first), key FROM (SELECT key, count(*) AS times,"
            " min(rowid) AS first FROM rows GROUP BY key HAVING times > 1)"
        ).fetchone()
        if not replaced:
            return
        later = "SELECT min(place) FROM rows WHERE key = ? AND rowid > ?"
        first, (second,) = self.row(row - 1)[1], self._query(later, (key, row)).fetchone()
        reading.replaced, self.has_repeats = replaced, True
        counts = f"{self.rows} rows have {counted(self.rows - replaced, 'key')}"
        if reading.unique:
            raise reading.fault(second, f"the key {key!r} is on {reading.at(first)} too; {counts}")
        self._refuse_two_spellings(reading)
        reading.note(
            "repeats",
            f"{counts}, so later rows replace {counted(replaced, 'row')}: {key!r} is on "
            f"{reading.at(first)} and {reading.at(second)}; --unique refuses such a file",
        )

    def row(self, number: int) -> tuple[str, int]:
        """A row's key and place."""
        found = self._query("SELECT key, place FROM rows WHERE rowid = ?", (number + 1,))
        key, place = found.fetchone()
        return key, place

    def following(self, start: str, count: int) -> list[str]:
        """The first `count` keys from `start` on, in code point order."""
        query = "SELECT DISTINCT key FROM rows WHERE key >= ? ORDER BY key LIMIT ?"
        return [key for (key,) in self._query(query, (start, count))]

    def last_row(self, key: str) -> int | None:
        (row,) = self._query("SELECT max(rowid) - 1 FROM rows WHERE key = ?", (key,)).fetchone()
        return None if row is None else int(row)

    def greatest(self) -> str:
        return str(self._query("SELECT coalesce(max(key), '') FROM rows").fetchone()[0])

    def superseded(self) -> Iterator[int]:
        """The rows whose key a later row has too."""
        if not self.has_repeats:
            return iter(())
        last = "SELECT max(rowid) FROM rows WHERE key = this.key"
        found = self._query(f"SELECT rowid - 1 FROM rows AS this WHERE rowid < ({last})")
        return (row for (row,) in found)

    def outside(self, prefixes: tuple[str, ...]) -> Iterator[tuple[str, int]]:
        """The key and place of each row whose key starts with none of `prefixes`."""
        found = self._query("SELECT key, place FROM rows ORDER BY rowid")
        return ((key, place) for key, place in found if not key.startswith(prefixes))

    def _refuse_two_spellings(self, reading: Reading) -> None:
        """Cells that differ must not replace each other as if they were one key."""
        first = "SELECT min(rowid) FROM rows WHERE key = later.key"
        found = self._query(
            "SELECT later.key, one.place, one.spelling, later.place, later.spelling"
            f" FROM rows AS later CROSS JOIN rows AS one ON one.rowid = ({first})"
            " WHERE one.spelling != later.spelling LIMIT 1"
        ).fetchone()
        if found:
            key, place, one, later, other = found
            plain = repr(key.removeprefix(reading.prefix))
            spaced = "'" in one + other or '"' in one + other
            raise reading.fault(
                later,
                f"the key {other or plain} would replace {one or plain} on {reading.at(place)}; "
                f"spell them alike{', or keep their spaces with --raw' * spaced}",
            )

    def _query(self, sql: str, values: Sequence[str | int] = ()) -> sqlite3.Cursor:
        try:
            return self._database.execute(sql, values)
        except sqlite3.OperationalError as error:
            raise _unusable(error) from None

    def _flush(self) -> None:
        if count := len(self._waiting) // 3:
            self._query(f"INSERT INTO rows VALUES {','.join(['(?, ?, ?)'] * count)}", self._waiting)
        self.rows += count
        self._waiting.clear()

"""Finding the rows that share a key, on disk, so that memory does not grow with the file."""

import sqlite3

from bbext_client.bulk.reading import Reading, counted

_AT_ONCE = 400
"""Rows in one statement, for which an old SQLite allows 999 values."""


class Keys:
    def __init__(self) -> None:
        # A database with an empty name is a temporary file.
        self._database = sqlite3.connect("")
        self._database.execute("CREATE TABLE rows (key TEXT, place INTEGER)")
        self._waiting: list[str | int] = []

    def add(self, key: str, place: int) -> None:
        self._waiting += key, place
        if len(self._waiting) == 2 * _AT_ONCE:
            self._flush()

    def report(self, reading: Reading) -> None:
        """Say how many rows are replaced, or refuse them if keys must be unique."""
        self._flush()
        query = self._database.execute
        # SQLite takes the bare `key` from the group that has the least place.
        replaced, first, key = query(
            "SELECT sum(times - 1), min(first), key FROM (SELECT key, count(*) AS times,"
            " min(place) AS first FROM rows GROUP BY key HAVING times > 1)"
        ).fetchone()
        if not replaced:
            return
        (rows,) = query("SELECT count(*) FROM rows").fetchone()
        later = "SELECT min(place) FROM rows WHERE key = ? AND place > ?"
        (second,) = query(later, (key, first)).fetchone()
        reading.replaced = replaced
        counts = f"{rows} rows have {counted(rows - replaced, 'key')}"
        if reading.unique:
            raise reading.fault(second, f"the key {key!r} is on {reading.at(first)} too; {counts}")
        reading.note(
            "repeats",
            f"{counts}, so later rows replace {counted(replaced, 'row')}: {key!r} is on "
            f"{reading.at(first)} and {reading.at(second)}; --unique refuses such a file",
        )

    def close(self) -> None:
        self._database.close()

    def _flush(self) -> None:
        if rows := ",".join(["(?, ?)"] * (len(self._waiting) // 2)):
            self._database.execute(f"INSERT INTO rows VALUES {rows}", self._waiting)
        self._waiting.clear()

"""The size of SQLite's page cache, which follows how much the latest commits have changed.

SQLite keeps every page that it writes until the cache is full. So with a fixed large cache, memory
grows with the file, by pages that are never read again. With a fixed small one, a large block takes
twice as long to store.
"""

LEAST_KIB = 2_000
"""SQLite's default. It holds every tree's upper pages, which are all that small blocks reuse."""
MOST_KIB = 24_000
"""Room for a block of 1,500 transactions, each of which changes another page of the id index."""

_COMMITS = 16
"""How many commits' pages to keep, so that a few small blocks among large ones do not empty it."""


class PageCache:
    """For a connection that starts with a cache of `MOST_KIB`."""

    def __init__(self) -> None:
        self._lately_dirtied = 0
        self._kib = MOST_KIB

    def resize(self, dirtied: int) -> str | None:
        """Return the statement, if any, to run before a commit that changes `dirtied` bytes."""
        self._lately_dirtied += dirtied - self._lately_dirtied // _COMMITS
        kib = min(max(self._lately_dirtied // 1024, LEAST_KIB), MOST_KIB)
        # In steps, so that most commits need no statement.
        before, self._kib = self._kib, kib - kib % LEAST_KIB
        return None if self._kib == before else f"PRAGMA cache_size = -{self._kib}"

"""The records that an application sees in a block: the stored ones, under its outcomes so far."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from heapq import merge
from itertools import islice
from typing import Any, Protocol, TypeVar

from bbext_chain.ledger.application import Outcome
from bbext_chain.ledger.block import Result
from bbext_chain.ledger.ranges import Piece, Scanned, bounds
from bbext_chain.ledger.values import Manifest, Value

T = TypeVar("T")


class Records(Protocol):
    """The application's state as of the last committed block."""

    def get(self, key: str) -> bytes | None: ...

    def scan(self, start: str, stop: str | None, rows: int) -> Piece: ...

    def version(self, key: str) -> bytes | None:
        """The id of the transaction that last wrote `key`, or None if the key is absent."""

    def results(self, ids: Sequence[bytes]) -> dict[bytes, Result]:
        """The results of those transactions that are in a block."""


class Overlay(Scanned):
    def __init__(self, committed: Records, rules: int) -> None:
        self.rules = rules
        self.written: dict[str, Value] = {}
        self.failure: Exception | None = None
        """An error of the store. It is raised again even if the application has caught it."""
        self._committed = committed
        # Most blocks ask for no version and no range, so what follows catches up only when asked.
        self._unindexed: list[tuple[bytes, Outcome]] = []
        self._outcomes: dict[bytes, Outcome] = {}
        self._writers: dict[str, bytes] = {}
        self._sorted: list[str] = []

    def apply(self, transaction_id: bytes, outcome: Outcome) -> None:
        self.written.update(outcome.writes)
        self._unindexed.append((transaction_id, outcome))

    def get(self, key: str) -> bytes | None:
        if key in self.written:
            value = self.written[key]
            return None if isinstance(value, Manifest) else value
        str.encode(key)
        return self._stored(self._committed.get, key)

    def version(self, key: str) -> bytes | None:
        if key not in self.written:
            return self._stored(self._committed.version, key)
        self._index()
        return None if self.written[key] is None else self._writers[key]

    def results(self, ids: Sequence[bytes]) -> dict[bytes, Result]:
        self._index()
        here = {i: Result(o.code, o.data) for i in ids if (o := self._outcomes.get(i))}
        return self._stored(self._committed.results, ids) | here

    def scan(self, start: str, stop: str | None, rows: int) -> Piece:
        return self._stored(self._committed.scan, start, stop, rows)

    def range(
        self, start: str = "", stop: str | None = None, *, prefix: str = ""
    ) -> Iterator[tuple[str, bytes]]:
        """The records as of this call, whatever the pieces in which the store gives them."""
        start, stop = bounds(start, stop, prefix)
        keys = self._sorted_keys()
        last = len(keys) if stop is None else bisect_left(keys, stop)
        fresh = {key: self.get(key) for key in keys[bisect_left(keys, start) : last]}
        stored = (record for record in super().range(start, stop) if record[0] not in fresh)
        return merge(stored, ((key, value) for key, value in fresh.items() if value is not None))

    def _sorted_keys(self) -> list[str]:
        if new := len(self.written) - len(self._sorted):
            self._sorted += islice(reversed(self.written), new)
            self._sorted.sort()
        return self._sorted

    def _index(self) -> None:
        for transaction_id, outcome in self._unindexed:
            self._outcomes[transaction_id] = outcome
            self._writers.update((key, transaction_id) for key, _ in outcome.writes)
        self._unindexed.clear()

    def _stored(self, read: Callable[..., T], *arguments: Any) -> T:
        try:
            return read(*arguments)
        except Exception as error:
            self.failure = error
            raise

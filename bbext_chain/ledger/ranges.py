"""Reading a range of keys in short pieces. Keys sort by code point."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from bbext_chain.ledger.values import Manifest

MOST_ROWS = 1024

_FIRST_ROWS = 16
_SURROGATES = range(0xD800, 0xE000)


class Piece(NamedTuple):
    """Some records in order, maybe none, and the key at which the next piece starts."""

    records: list[tuple[str, bytes | Manifest]]
    next: str | None


class Scanned(ABC):
    """Gives `State.range` to whatever can read a piece."""

    @abstractmethod
    def scan(self, start: str, stop: str | None, rows: int) -> Piece:
        """The first records from `start` and before `stop`, for the work of about `rows` rows."""

    def range(
        self, start: str = "", stop: str | None = None, *, prefix: str = ""
    ) -> Iterator[tuple[str, bytes]]:
        following: str | None
        (following, stop), rows = bounds(start, stop, prefix), _FIRST_ROWS
        while following is not None:
            records, following = self.scan(following, stop, rows)
            yield from ((key, value) for key, value in records if not isinstance(value, Manifest))
            rows = min(2 * rows, MOST_ROWS)


def bounds(start: str, stop: str | None, prefix: str) -> tuple[str, str | None]:
    """The part of a range whose keys have `prefix`. Raises for what is not text."""
    str.encode(start + (stop or "") + prefix)
    stops = [key for key in (stop, _after_all_with(prefix)) if key is not None]
    return max(start, prefix), min(stops, default=None)


def _after_all_with(prefix: str) -> str | None:
    if not (stem := prefix.rstrip(chr(sys.maxunicode))):
        return None
    last = ord(stem[-1]) + 1
    return stem[:-1] + chr(_SURROGATES.stop if last in _SURROGATES else last)

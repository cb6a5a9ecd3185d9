"""Reading the application's records, as they are or as they were before any transaction.

Every read is short, and none keeps a cursor open. Those that an export or a block repeats many
thousand times go straight to SQLite's driver.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from bbext_chain.core.wire import UNDECODABLE
from bbext_chain.crypto.signing import SIGNATURE_BYTES
from bbext_chain.ledger.ranges import Piece, Scanned
from bbext_chain.ledger.values import Manifest, Value
from bbext_storage.block_bytes import BlockBytes
from bbext_storage.database import Database
from bbext_storage.errors import damaged
from bbext_storage.schema import DELETED, MANIFEST

MAX_INTEGER = 2**63 - 1

_PIECE_BYTES = 2**20
_SHORT_BYTES = 4096
_BEYOND_ALL_KEYS = b""
"""SQLite sorts any blob after all text."""
_PROBE_BYTES = 16
_PROBES = 8
_PROBE_REACH = 4096

_NEWEST = "FROM records WHERE key = ? AND serial < ? ORDER BY serial DESC LIMIT 1"
_VALUE = f"SELECT serial, size, start, value {_NEWEST}"
_VERSION = f"""
    SELECT id FROM (SELECT serial, size {_NEWEST}) AS r JOIN transactions USING (serial)
    WHERE r.size != {DELETED}
"""
_VERSIONS = """
    SELECT serial, id, height, r.size FROM records AS r JOIN transactions USING (serial)
    WHERE key = ? AND serial < ? ORDER BY serial DESC LIMIT ?
"""
_WRITTEN = "SELECT key, size, start, value FROM records WHERE key IN ({}) AND serial = ?"
# One seek for each key. DISTINCT would walk through every version.
_KEYS = f"""
    WITH RECURSIVE found(key) AS (
        SELECT min(key) FROM records WHERE key >= ?
        UNION ALL
        SELECT (SELECT min(key) FROM records WHERE key > found.key) FROM found WHERE found.key < ?2
        LIMIT ?3
    )
    SELECT key, (SELECT size FROM records WHERE key = found.key ORDER BY serial DESC LIMIT 1)
        != {DELETED}
    FROM found WHERE key < ?2
"""
_KEY_AHEAD = "SELECT key FROM records WHERE key >= ? AND key < ? ORDER BY key LIMIT 1 OFFSET ?"
# SQLite takes the other columns from the row with the greatest serial. Only short values come with
# their row, since a piece may end before them.
_LIVE = f"""
    SELECT key, size, value, serial, start FROM (
        SELECT key, max(serial) AS serial, size, start,
            CASE WHEN size BETWEEN 0 AND {_SHORT_BYTES} THEN value END AS value
        FROM records WHERE key >= ? AND key < ? AND serial < ? GROUP BY key
    ) WHERE size != {DELETED}
"""


class Version(NamedTuple):
    """One write to a key. `size` is as in the table."""

    serial: int
    transaction_id: bytes
    height: int
    size: int


class RecordReader(Scanned):
    """Each method leaves out what the transactions from the serial `end` on have written."""

    database: Database
    block_bytes: BlockBytes

    def part(self, serial: int, start: int, size: int) -> bytes:
        """`size` bytes from `start` of the transaction at `serial`."""
        return self.block_bytes.parts([(serial, start, size)])[0]

    def value(self, key: str, end: int = MAX_INTEGER) -> Value:
        for serial, size, start, value in self.database.select(_VALUE, key, end):
            in_transaction = value is None and size >= 0
            return self.part(serial, start, size) if in_transaction else self._parse(size, value)
        return None

    def get(self, key: str, serial: int = MAX_INTEGER - 1) -> bytes | None:
        """The plain value of `key`, now or just after the transaction at `serial`."""
        value = self.value(key, serial + 1)
        return None if isinstance(value, Manifest) else value

    def version(self, key: str, end: int = MAX_INTEGER) -> bytes | None:
        rows = self.database.select(_VERSION, key, end)
        return rows[0][0] if rows else None

    def history(self, key: str, end: int, limit: int) -> list[Version]:
        """Newest first, and with deletions."""
        return [Version(*row) for row in self.database.select(_VERSIONS, key, end, limit)]

    def keys(self, start: str, stop: str | None, limit: int) -> tuple[list[str], str | None]:
        """Those of the first `limit` keys ever written that exist now, and where to go on."""
        rows = self.database.select(_KEYS, start, _or_beyond(stop), limit)
        following = rows[-1][0] + "\0" if len(rows) == limit else None
        return [key for key, exists in rows if exists], following

    def scan(self, start: str, stop: str | None, rows: int, end: int = MAX_INTEGER) -> Piece:
        ahead = self.database.select(_KEY_AHEAD, start, _or_beyond(stop), rows)
        following = ahead[0][0] if ahead else None
        if following == start:
            # This key has more versions than a piece may walk through.
            value = self.value(start, end)
            return Piece([] if value is None else [(start, value)], start + "\0")
        live = self.database.select(_LIVE, start, following or _or_beyond(stop), end)
        live.sort()
        values: dict[str, Any] = {}
        elsewhere: dict[str, tuple[int, int, int]] = {}
        room = _PIECE_BYTES
        for key, size, value, serial, offset in live:
            if room < size and values:
                following = key
                break
            if value is None and offset is None:
                value = self.value(key, end)
                size = len(value.chunks) if isinstance(value, Manifest) else size
            elif value is None:
                elsewhere[key] = serial, offset, size
            if type(value) is bytes and len(value) != size:
                raise damaged(self.database.path, f"transaction number {serial} is cut short")
            values[key] = value
            room -= size
        values.update(zip(elsewhere, self.block_bytes.parts([*elsewhere.values()]), strict=True))
        return Piece(list(values.items()), following)

    def written_by(self, serial: int, raw: bytes, keys: Sequence[str]) -> dict[str, Value]:
        """The sound values that the state holds for `keys` from the transaction at `serial`."""
        found: dict[str, Value] = {}
        for key, size, start, value in self.database.look_up(_WRITTEN, keys, serial):
            if size < 0:
                found[key] = self._parse(size, value)
                continue
            if value is None and start is not None and start >= 0:
                value = raw[start : start + size]
            if value is not None and len(value) == size:
                found[key] = value
        return found

    def _parse(self, size: int, value: bytes) -> Value:
        if size >= 0:
            return bytes(value)
        try:
            return None if size == DELETED else msgspec.msgpack.decode(value, type=Manifest)
        except (*UNDECODABLE, TypeError):
            raise damaged(self.database.path, "a document's manifest is malformed") from None


def add_rows(
    rows: list[tuple[Any, ...]], serial: int, raw: bytes, writes: Sequence[tuple[str, Value]]
) -> None:
    """Make a row for each write, pointing into `raw` if the value stands just past the last one."""
    if len(writes) == 1 and isinstance(only := writes[0][1], (bytes, memoryview)):
        # A lone value usually ends the payload.
        last = len(raw) - SIGNATURE_BYTES - len(only)
        if last >= 0 and raw.startswith(only, last):
            rows.append((writes[0][0], serial, len(only), last, None))
            return
    position = framing = 0
    # A transaction that writes a key twice leaves its last value.
    for key, value in dict(writes).items():
        guess = position + len(key) + framing
        if type(value) is bytes and raw.startswith(value, guess):
            position = guess + len(value)
            rows.append((key, serial, len(value), guess, None))
        elif value is None:
            rows.append((key, serial, DELETED, None, None))
        elif isinstance(value, Manifest):
            rows.append((key, serial, MANIFEST, None, msgspec.msgpack.encode(value)))
        elif (start := _find(raw, value, position)) is not None:
            framing, position = max(start - position - len(key), 0), start + len(value)
            rows.append((key, serial, len(value), start, None))
        else:
            rows.append((key, serial, len(value), None, value))


def _find(raw: bytes, value: bytes, position: int) -> int | None:
    """A value's first bytes may also stand in its key, or in the length before it."""
    start = position - 1
    for _ in range(_PROBES):
        start = raw.find(value[:_PROBE_BYTES], start + 1, position + _PROBE_REACH)
        if start < 0:
            break
        if raw.startswith(value, start):
            return start
    return None


def _or_beyond(stop: str | None) -> str | bytes:
    return _BEYOND_ALL_KEYS if stop is None else stop

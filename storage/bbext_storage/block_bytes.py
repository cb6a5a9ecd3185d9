"""The bytes of committed transactions. Only this module knows where they lie.

A transaction lies in its row or in a body file. Every read is checked, and raises `BlockDamaged`
rather than return other bytes. A whole transaction is checked against its id. So that a small read
of a large one stays small, each of its pages also has a CRC in the table `checksums`. That table is
only a cache: a missing or wrong row is made again from the transaction.

An id does not cover the signature. `signatures` gives those, to be checked against a header.
"""

import struct
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from hashlib import sha256
from typing import Any, NamedTuple

from zlib_ng.zlib_ng import crc32

from bbext_chain.crypto.signing import SIGNATURE_BYTES
from bbext_chain.ledger.transaction import Transaction
from bbext_storage.bodies import BodyFiles, Spans
from bbext_storage.database import Database
from bbext_storage.errors import BlockDamaged, damaged
from bbext_storage.log import Place
from bbext_storage.schema import checksums, spans, transactions

_PAGE_BYTES = 4096
"""Checking this much costs about as much as the call that reads it."""
_WHOLE_BYTES = 2 * _PAGE_BYTES
"""A transaction up to this size is always read whole, and has no checksums."""
_CACHED_CHECKSUMS = 512
"""For so many transactions, which is at most 4 MiB."""
_SPAN_GAP_BYTES = 4096
_CRC = struct.Struct(">I")

_LOCATIONS = f"""
    SELECT serial, id, height, segment, start, coalesce(size, length(raw)),
        CASE WHEN segment IS NULL AND length(raw) <= {_WHOLE_BYTES} THEN raw END
    FROM transactions WHERE
"""
_IN_RANGE = f"{_LOCATIONS} serial >= ? AND serial < ? ORDER BY serial"
_BY_SERIAL = f"{_LOCATIONS} serial IN ({{}})"
_SEGMENTS = "SELECT serial, segment FROM transactions WHERE serial >= ? AND serial < ?"
# One seek for each segment. GROUP BY would walk through the spans of every block.
_EXTENTS = """
    WITH RECURSIVE found(segment) AS (
        SELECT min(segment) FROM spans
        UNION ALL
        SELECT (SELECT min(segment) FROM spans WHERE segment > found.segment)
        FROM found WHERE segment NOT NULL
    )
    SELECT segment, (
        SELECT stop FROM spans WHERE segment = found.segment ORDER BY start DESC LIMIT 1
    ) FROM found WHERE segment NOT NULL
"""


class _Location(NamedTuple):
    serial: int
    id: bytes
    height: int
    segment: int | None
    start: int
    size: int
    raw: bytes | None
    """The bytes, if they are few and lie in the row."""


class BlockBytes:
    """Transactions are named by their serials, and a range of them by `start` and `end`."""

    def __init__(self, database: Database, files: BodyFiles, *, read_only: bool) -> None:
        self.on_damage: Callable[[BlockDamaged, int | None], None] = lambda *_: None
        """Hears of each error before it is raised, with the segment of the bad bytes."""
        self._database = database
        self._files = files
        self._read_only = read_only
        self._checksums: dict[int, bytes] = {}
        if not read_only:
            database.create_if_absent(checksums)
        self._has_checksums = database.has(checksums)

    # Reading.

    def read(self, start: int, end: int) -> list[bytes]:
        return [self._whole(location) for location in self._locate(start, end)]

    def parts(self, wanted: Sequence[tuple[int, int, int]]) -> list[bytes]:
        """Return pieces of transactions, each given as a serial, an offset and a size."""
        counts = Counter(serial for serial, _, _ in wanted)
        rows = self._database.look_up(_BY_SERIAL, sorted(counts))
        locations = {row[0]: _Location(*row) for row in rows}
        found, last = [b""] * len(wanted), (-1, b"")
        # In the order of the chain, each file is opened and each transaction checked once.
        for index in sorted(range(len(wanted)), key=wanted.__getitem__):
            serial, offset, size = wanted[index]
            location = locations.get(serial)
            if location is None or not 0 <= offset <= offset + size:
                raise damaged(self._database.path, f"transaction number {serial} is missing")
            # For many pieces of one transaction, reading it whole costs less.
            if location.size > counts[serial] * _WHOLE_BYTES and offset + size <= location.size:
                found[index] = self._part(location, offset, size)
                continue
            if last[0] != serial:
                last = serial, self._whole(location)
            if len(part := last[1][offset : offset + size]) < size:
                raise damaged(self._database.path, f"transaction number {serial} is cut short")
            found[index] = part
        return found

    def signatures(self, start: int, end: int) -> list[bytes]:
        """Return each transaction's id with its signature, as they are stored."""
        return [
            at.id + self._fetch(at, max(at.size - SIGNATURE_BYTES, 0), SIGNATURE_BYTES)
            for at in self._locate(start, end)
        ]

    def holds(self, serial: int, raw: bytes) -> bool:
        """Return whether exactly these bytes are stored for a transaction."""
        return [self._fetch(at, 0, at.size) for at in self._locate(serial, serial + 1)] == [raw]

    def damage(self, height: int, detail: object, segment: int | None = None) -> BlockDamaged:
        """Report damage in a block, and return the error to raise."""
        path = self._database.path if segment is None else self._files.path(segment)
        self.on_damage(error := BlockDamaged(path, height, detail), segment)
        return error

    # Writing, inside a transaction of the database.

    def add(
        self, first: int, added: Sequence[Transaction], places: Mapping[bytes, Place]
    ) -> list[tuple[Any, ...]]:
        """Record where transactions lie, and return the last four columns of each one's row."""
        self._database.insert(spans, _spans(places[tx.id] for tx in added if tx.id in places))
        large = [
            (serial, _checksums_of(tx.raw))
            for serial, tx in enumerate(added, first)
            if len(tx.raw) > _WHOLE_BYTES
        ]
        self._database.insert(checksums, large, "OR REPLACE")
        return [
            (b"", *places[tx.id]) if tx.id in places else (tx.raw, None, None, None) for tx in added
        ]

    def replace(self, serial: int, tx: Transaction, place: Place | None) -> None:
        """Give a transaction new bytes, which lie at `place` or else go into its row."""
        (columns,) = self.add(serial, [tx], {tx.id: place} if place else {})
        self._checksums.pop(serial, None)
        update = "UPDATE transactions SET raw = ?, segment = ?, start = ?, size = ?"
        self._database.select(f"{update} WHERE serial = ?", *columns, serial)

    # Looking for damage.

    def spans(self, segment: int) -> Spans:
        """Return the ranges of a segment that rows name or have named, in order."""
        query = "SELECT start, stop FROM spans WHERE segment = ? ORDER BY start"
        return self._database.select(query, segment)

    def survey(self) -> tuple[set[int], int]:
        """Go by names and sizes alone. Return the segments that lack bytes which rows name, and
        the highest number that must not be appended to."""
        extents, sizes = dict(self._database.select(_EXTENTS)), self._files.sizes()
        short = {segment for segment, stop in extents.items() if sizes.get(segment, 0) < stop}
        sealed = (n for n in sorted(sizes, reverse=True) if self._files.sealed_path(n).exists())
        return short, max([next(sealed, 0), *short])

    def in_segments(self, start: int, end: int, segments: Collection[int]) -> list[int]:
        """Return the serials of the range whose bytes lie in one of these segments."""
        rows = self._database.select(_SEGMENTS, start, end)
        return [serial for serial, segment in rows if segment in segments]

    def forget_lost(self, segments: Iterable[int]) -> None:
        """Stop expecting the bytes that these segments lack. No row may name those any more."""
        sizes = self._files.sizes()
        with self._database.transaction():
            for segment in segments:
                where, size = "WHERE segment = ?1 AND", sizes.get(segment, 0)
                self._database.select(f"DELETE FROM spans {where} start >= ?2", segment, size)
                self._database.select(
                    f"UPDATE spans SET stop = ?2 {where} stop > ?2", segment, size
                )

    def _locate(self, start: int, end: int) -> Iterable[_Location]:
        return map(_Location._make, self._database.select(_IN_RANGE, start, end))

    def _fetch(self, at: _Location, offset: int, size: int) -> bytes:
        if at.segment is not None:
            return self._files.read(Place(at.segment, at.start + offset, size))
        if isinstance(at.raw, bytes):
            return at.raw[offset : offset + size]
        return self._database.read_blob(transactions.c.raw, at.serial, offset, size)

    def _whole(self, at: _Location) -> bytes:
        raw = self._fetch(at, 0, at.size)
        if len(raw) == at.size and sha256(memoryview(raw)[:-SIGNATURE_BYTES]).digest() == at.id:
            return raw
        # Someone may put the right file in its place, which the next read must then open.
        self._files.close()
        problem = "is missing or cut short" if len(raw) < at.size else "does not match its id"
        raise self.damage(at.height, f"a transaction {problem}", at.segment)

    def _part(self, at: _Location, offset: int, size: int) -> bytes:
        first, end = offset // _PAGE_BYTES, -(-(offset + size) // _PAGE_BYTES)
        if expected := self._checksums_at(at.serial)[first * _CRC.size : end * _CRC.size]:
            start = first * _PAGE_BYTES
            pages = self._fetch(at, start, min(end * _PAGE_BYTES, at.size) - start)
            if _checksums_of(pages) == expected:
                return pages[offset - start : offset - start + size]
        raw = self._whole(at)
        self._checksums[at.serial] = made = _checksums_of(raw)
        if not self._read_only and size:
            self._database.insert(checksums, [(at.serial, made)], "OR REPLACE")
        return raw[offset : offset + size]

    def _checksums_at(self, serial: int) -> bytes:
        if serial not in self._checksums:
            if len(self._checksums) >= _CACHED_CHECKSUMS:
                self._checksums.clear()
            query = "SELECT CAST(pages AS BLOB) FROM checksums WHERE serial = ?"
            rows = self._database.select(query, serial) if self._has_checksums else ()
            self._checksums[serial] = rows[0][0] if rows else b""
        return self._checksums[serial]


def _checksums_of(data: bytes) -> bytes:
    view = memoryview(data)
    crcs = [crc32(view[at : at + _PAGE_BYTES]) for at in range(0, len(view), _PAGE_BYTES)]
    return struct.pack(f">{len(crcs)}I", *crcs)


def _spans(places: Iterable[Place]) -> list[tuple[Any, ...]]:
    merged: list[tuple[Any, ...]] = []
    for segment, start, size in sorted(places):
        if merged and merged[-1][0] == segment and start <= merged[-1][2] + _SPAN_GAP_BYTES:
            merged[-1] = (segment, merged[-1][1], start + size)
        else:
            merged.append((segment, start, start + size))
    return merged

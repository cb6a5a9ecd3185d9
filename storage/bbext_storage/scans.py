"""Reading whole tables beside a running node, in pieces, with no transaction open in between."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy import select

from bbext_storage.database import Database
from bbext_storage.schema import blocks, records, transactions

PIECE_ROWS = 2000
PIECE_BYTES = 2**20

_REST_PER_WORK = 2
_BUSY_SECONDS = 1.0

Pieces = Iterator[Sequence[Any]]


class Scan:
    """While a node commits, a scan rests between pieces. That leaves the node most of the disk,
    and moments with no reader, in which its WAL can start over."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._version = self._data_version()
        self._worked_since = time.monotonic()
        self._busy_until = 0.0

    def blocks(self, height: int) -> Pieces:
        """The rows of the blocks up to `height`."""
        key = blocks.c.height
        return self._pieces(select(blocks).where(key <= height), [key], blocks.c.certificate)

    def transactions(self, end: int) -> Pieces:
        """The rows of the transactions with serials below `end`."""
        tx = transactions.c
        rows = select(transactions).where(tx.serial < end)
        return self._pieces(rows, [tx.serial], tx.data, tx.raw, tx.size)

    def records(self, end: int) -> Pieces:
        """The rows of the records that those transactions wrote."""
        record = records.c
        for rows in self._pieces(select(records), [record.key, record.serial], record.value):
            yield [row for row in rows if row[1] < end]

    def record_heights(self) -> Pieces:
        """Each record's key, serial and height, which is None if it has no transaction."""
        key = [records.c.key, records.c.serial]
        joined = records.outerjoin(transactions, records.c.serial == transactions.c.serial)
        return self._pieces(select(*key, transactions.c.height).select_from(joined), key)

    def ids(self) -> Pieces:
        """Each id and serial in the index of ids."""
        return self._pieces(select(transactions.c.id, transactions.c.serial), [transactions.c.id])

    def _pieces(self, query: sa.Select[Any], key: list[Any], *large: sa.Column[Any]) -> Pieces:
        """`query` must select `key` first. A piece ends once its `large` bytes or sizes fill it."""
        rest = ordered = query.order_by(*key).limit(PIECE_ROWS)
        places = [list(query.selected_columns).index(column) for column in large]
        while True:
            rows, size = [], 0
            with self._database.rows(rest) as found:
                for row in found:
                    rows.append(tuple(row))
                    size += sum(_weight(row[at]) for at in places)
                    if size >= PIECE_BYTES:
                        break
            if not rows:
                return
            yield rows
            self._give_way()
            last = (sa.literal(value, sa.types.NullType()) for value in rows[-1][: len(key)])
            rest = ordered.where(sa.tuple_(*key) > sa.tuple_(*last))

    def _give_way(self) -> None:
        now, version = time.monotonic(), self._data_version()
        if version != self._version:
            self._version, self._busy_until = version, now + _BUSY_SECONDS
        if now < self._busy_until:
            time.sleep(_REST_PER_WORK * (now - self._worked_since))
        self._worked_since = time.monotonic()

    def _data_version(self) -> int:
        return int(self._database.run("PRAGMA data_version")[0][0])


def _weight(value: bytes | int | None) -> int:
    return value if isinstance(value, int) else len(value or b"")

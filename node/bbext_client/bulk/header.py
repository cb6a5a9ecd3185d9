"""Finding a table's header among its first rows."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bbext_client.bulk.reading import Reading
from bbext_client.errors import ClientError

HEADER_WITHIN = 50


class Row(NamedTuple):
    number: int
    cells: list[str]
    delimiter: str = ""
    """What divided the cells. A sheet needs nothing."""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell.strip()]


class NoHeader(ClientError):
    """No row names the key field where a header could be."""


def first_rows(rows: Iterator[Row], count: int, limit: int) -> list[Row]:
    """The next `count` rows, or fewer if they hold more than `limit` characters."""
    taken: list[Row] = []
    while len(taken) < count and limit > 0 and (row := next(rows, None)):
        taken.append(row)
        limit -= sum(map(len, row.cells)) + len(row.cells)
    return taken


def find_header(rows: Iterable[Row], reading: Reading) -> Row:
    """The first row with a cell that names the key, unless it is in the middle of a table.

    `rows` are in order and include the blank ones. Text gives each once for every delimiter.
    """
    alone = inside = None
    found: list[Row] = []
    widest, most = Row(reading.header_line or 1, []), 0
    widths: dict[str, list[int]] = {}
    for row in rows:
        if found and row.number > found[0].number:
            break
        filled, above = row.filled, widths.setdefault(row.delimiter, [])
        if any(map(reading.names_key, filled)):
            if len(filled) == 1:
                # The only column, or a title: it is a title if a wider header follows.
                alone = alone or (row if most <= 1 else None)
            elif above[-2:] != [len(filled)] * 2:
                found.append(row)
            inside = inside or row
        above.append(len(filled))
        if len(filled) > most:
            widest, most = row, len(filled)
    if len(found) > 1:
        either = f"either {found[0].delimiter!r} or {found[1].delimiter!r} may divide the columns"
        raise reading.fault(found[0].number, either)
    if header := (found[0] if found else alone):
        return header
    columns = ", ".join(repr(name[:40]) for name in widest.filled[:12]) or "none"
    cause = f"the header has no column {reading.key_field!r}; it has {columns}"
    if inside and not reading.header_line:
        cause += (
            f"; if {reading.at(inside.number)} is the header, say --header-line {inside.number}"
        )
    raise NoHeader(f"{reading.at(widest.number)}: {cause}")

"""From a header and the rows below it to records, for text and sheets alike."""

import re
from collections.abc import Iterator
from itertools import chain

import msgspec

from bbext_client.bulk.doubts import SAMPLE_ROWS, Doubts
from bbext_client.bulk.header import Row, first_rows
from bbext_client.bulk.reading import Reading, Record, counted, repeated, tidy
from bbext_client.errors import ClientError

_ROW_NUMBER = re.compile(r"0|[1-9][0-9]*")


def table_records(above: list[Row], rows: Iterator[Row], reading: Reading) -> Iterator[Record]:
    """`rows` start with the header, and include the blank ones. Those `above` are left out."""
    header = next(rows)
    names, key_column = _columns(header, reading)
    width, unnamed = len(names), [i for i, name in enumerate(names) if not name]
    sample = first_rows(rows, SAMPLE_ROWS, reading.limit)
    doubts = Doubts(header, key_column, sample, reading)
    doubts.check_header(above)
    for row in doubts.checked(chain(sample, rows)):
        number, cells, delimiter = row
        if len(cells) != width:
            if not delimiter:
                cells += [""] * (width - len(cells))
            if len(cells) < width or "".join(cells[width:]).strip():
                raise _wrong_width(row, header, width, reading)
        fields = dict(zip(names, cells, strict=False))
        for column in unnamed:
            fields.pop("", None)
            if cell := cells[column].strip():
                _leave_out(cell, column, number, reading)
        yield number, cells[key_column], msgspec.json.encode(fields)


def _columns(header: Row, reading: Reading) -> tuple[list[str], int]:
    """The columns' names, and which holds the key."""
    field = reading.key_field
    names = [tidy(title) if reading.keep_case else tidy(title).lower() for title in header.cells]
    while names and not names[-1]:
        names.pop()
    if twice := repeated(name for name in names if name):
        by_case = not repeated(tidy(title) for title in header.cells if tidy(title))
        advice = "rename one" + ", or give --keep-case" * by_case
        raise reading.fault(header.number, f"two columns are named {twice!r}; {advice}")
    keys = [i for i, name in enumerate(names) if name and reading.names_key(header.cells[i])]
    if not keys:
        cause = f"a space or a quote hides the column {field!r}; remove it"
        raise reading.fault(header.number, cause)
    if len(keys) > 1 and field not in names:
        either = f"either {names[keys[0]]!r} or {names[keys[1]]!r} may be the key field"
        raise reading.fault(header.number, f"{either}; spell it exactly")
    return names, names.index(field) if field in names else keys[0]


def _leave_out(cell: str, column: int, number: int, reading: Reading) -> None:
    """Data frames are saved with their row numbers in a first column that has no name."""
    if column or not _ROW_NUMBER.fullmatch(cell):
        raise _unnamed(column, number, reading)
    if "index" not in reading.notes:
        reading.note(
            "index",
            f"column 1 has no name, so it is left out as an index: {reading.at(number)} has "
            f"{cell[:20]!r} there; to keep it, give it a name",
        )


def _unnamed(column: int, number: int, reading: Reading) -> ClientError:
    return reading.fault(number, f"column {column + 1} has a value, and no name in the header")


def _wrong_width(row: Row, header: Row, width: int, reading: Reading) -> ClientError:
    if not row.delimiter:
        column = next(i for i, cell in enumerate(row.cells) if i >= width and cell.strip())
        return _unnamed(column, row.number, reading)
    advice = "quote a cell that holds" if len(row.cells) > width else "end an empty cell with"
    return reading.fault(
        row.number,
        f"it has {counted(len(row.cells), 'cell')}, and the header on line {header.number} "
        f"has {width}; {advice} {row.delimiter!r}",
    )

"""Records from text whose cells are divided by commas, semicolons, tabs or bars."""

import csv
import re
from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import partial
from heapq import merge
from itertools import islice
from operator import attrgetter

from bbext_client.bulk import objects
from bbext_client.bulk.header import HEADER_WITHIN, Row, find_header, first_rows
from bbext_client.bulk.lines import BYTE_ORDER_MARK, Lines
from bbext_client.bulk.reading import Reading, Record
from bbext_client.bulk.table import table_records
from bbext_client.errors import ClientError

_DELIMITERS = ",;\t|"
_MOST_DELIMITERS = 100_000
"""In a line near the header, where each cell is studied. A spreadsheet has 16,384 columns."""
_BREAK = re.compile(r"\r\n?|\n")
_KEPT_SPACE = "\0"
"""Stands for a space that the CSV reader must not skip. `Lines` lets no NUL through."""


class _Padding(Enum):
    """What the header shows to stand between a delimiter and a cell."""

    NONE = auto()
    ONE_SPACE = auto()
    ALIGNED = auto()


def delimited_records(lines: Lines, reading: Reading) -> Iterator[Record]:
    csv.field_size_limit(max(2 * reading.limit, csv.field_size_limit()))
    start = reading.header_line or 1
    last = reading.header_line or HEADER_WITHIN
    numbered = (Row(lines.number, [line]) for line in islice(lines, start - 1, None))
    # A header that starts on the last possible line may wrap onto more.
    head = [row.cells[0] for row in first_rows(numbered, 2 * HEADER_WITHIN, reading.limit)]
    if not head:
        raise ClientError(f"it ends before line {start}")
    for number, line in enumerate(head, start):
        if len(line) > _MOST_DELIMITERS and _is_too_wide(line):
            raise reading.fault(number, f"it has over {_MOST_DELIMITERS} cells; split the table")
    divided = [_divide(head, start, last, delimiter) for delimiter in _DELIMITERS]
    candidates = merge(*divided, key=attrgetter("number"))
    header = find_header(_no_objects(candidates, head, start, reading), reading)
    above = head[: header.number - start]
    line, delimiter = head[len(above)], header.delimiter
    if "".join(above).count('"') % 2 and line.count('"') % 2:
        raise reading.fault(header.number, "the header ends a quote that starts above it")
    spaced = "".join(head[len(above) :][: 1 + "".join(header.cells).count("\n")])
    padding = _Padding.NONE
    if spaced.count(delimiter + " ") >= len(header.cells) - 1 > 0:
        aligned = delimiter + "  " in spaced and not reading.raw
        padding = _Padding.ALIGNED if aligned else _Padding.ONE_SPACE
        if aligned:
            text = "the header is aligned with spaces, so those that start a cell are left out"
            reading.note("spaces", f"{text}; --raw keeps them")
    titles = list(_divide(above, start, last, delimiter))
    parse = partial(_rows, lines, header, padding, reading)
    return table_records(titles, parse() if reading.raw else _with_plain_breaks(parse), reading)


def _is_too_wide(line: str) -> bool:
    unquoted = "".join(line.split('"')[::2])
    return max(map(unquoted.count, _DELIMITERS)) > _MOST_DELIMITERS


def _divide(head: list[str], start: int, last: int, delimiter: str) -> Iterator[Row]:
    """The rows that start by line `last`. A line whose quotes are wrong is a row by itself."""
    at = 0
    while at < len(head) and start + at <= last:
        reader = csv.reader(head[at:], delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            cells, length = next(reader), reader.line_num
        except csv.Error:
            alone = csv.reader([head[at]], delimiter=delimiter, skipinitialspace=True)
            cells, length = next(alone, []), 1
        yield Row(start + at, cells, delimiter)
        at += length


def _no_objects(
    rows: Iterator[Row], head: list[str], start: int, reading: Reading
) -> Iterator[Row]:
    """Stop at JSON under a title, unless a row before it has named the key."""
    named = reading.header_line is not None
    for row in rows:
        line = head[row.number - start]
        if not named and (objects.OBJECT.match(line) or line.startswith(("[{", "[\n"))):
            cause = f"only JSON objects may come before the one on line {row.number}"
            raise reading.fault(1, cause)
        named = named or any(map(reading.names_key, row.cells))
        yield row


def _with_plain_breaks(parse: Callable[[], Iterator[Row]]) -> Iterator[Row]:
    """The rows, with LF for the line breaks in cells, unless cells differ in the kind they use."""
    for first in parse():
        if "\r" in "".join(first.cells):
            break
        yield first
    else:
        return
    kinds = {kind for row in parse() for kind in _BREAK.findall("\0".join(row.cells))}
    for row in parse():
        if row.number >= first.number:
            if len(kinds) == 1 and "\r" in "".join(row.cells):
                row.cells[:] = [_BREAK.sub("\n", cell) for cell in row.cells]
            yield row


def _rows(lines: Lines, header: Row, padding: _Padding, reading: Reading) -> Iterator[Row]:
    """The header and all rows after it, each with the line where it starts."""
    start, size, delimiter = header.number, 0, header.delimiter
    one_space, skips = padding is _Padding.ONE_SPACE, padding is not _Padding.NONE
    surplus = re.compile(rf'(^|(?<={re.escape(delimiter)} )) (?! *")')

    def bounded() -> Iterator[str]:
        nonlocal size
        for line in islice(lines.exact(), header.number - 1, None):
            text = line if size else line.lstrip(BYTE_ORDER_MARK)
            if (size := size + len(line)) > reading.limit:
                raise reading.fault(start, "the row is too large, or a quote in it is never closed")
            yield surplus.sub(_KEPT_SPACE, text) if one_space else text

    reader = csv.reader(bounded(), delimiter=delimiter, skipinitialspace=skips, strict=True)
    try:
        for cells in reader:
            if one_space:
                cells[:] = [cell.replace(_KEPT_SPACE, " ") for cell in cells]
            yield Row(start, cells, delimiter)
            start, size = lines.number + 1, 0
    except csv.Error as error:
        if "end of data" in str(error):
            raise reading.fault(start, "a quote is never closed") from None
        cause = 'text follows a closing quote; inside quotes, write a quote as ""'
        raise reading.fault(start, cause) from None

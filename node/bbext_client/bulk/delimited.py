"""Records from text whose cells are divided by commas, semicolons, tabs or bars."""

import csv
from collections.abc import Iterator
from heapq import merge
from itertools import islice
from operator import attrgetter

from bbext_client.bulk import objects
from bbext_client.bulk.header import HEADER_WITHIN, Row, find_header, first_rows
from bbext_client.bulk.lines import Lines
from bbext_client.bulk.reading import Reading, Record
from bbext_client.bulk.table import table_records
from bbext_client.errors import ClientError

_DELIMITERS = ",;\t|"


def delimited_records(lines: Lines, reading: Reading) -> Iterator[Record]:
    csv.field_size_limit(max(2 * reading.limit, csv.field_size_limit()))
    start = reading.header_line or 1
    last = reading.header_line or HEADER_WITHIN
    numbered = (Row(lines.number, [line]) for line in islice(lines, start - 1, None))
    # A header that starts on the last possible line may wrap onto more.
    head = [row.cells[0] for row in first_rows(numbered, 2 * HEADER_WITHIN, reading.limit)]
    if not head:
        raise ClientError(f"it ends before line {start}")
    divided = [_divide(head, start, last, delimiter) for delimiter in _DELIMITERS]
    candidates = merge(*divided, key=attrgetter("number"))
    header = find_header(_no_objects(candidates, head, start, reading), reading)
    above = head[: header.number - start]
    line, delimiter = head[len(above)], header.delimiter
    if "".join(above).count('"') % 2 and line.count('"') % 2:
        raise reading.fault(header.number, "the header ends a quote that starts above it")
    spaced = "".join(head[len(above) :][: 1 + "".join(header.cells).count("\n")])
    skip_spaces = spaced.count(delimiter + " ") >= len(header.cells) - 1 > 0
    titles = list(_divide(above, start, last, delimiter))
    return table_records(titles, _rows(lines, header, skip_spaces, reading), reading)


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


def _rows(lines: Lines, header: Row, skip_spaces: bool, reading: Reading) -> Iterator[Row]:
    """The header and all rows after it, each with the line where it starts."""
    start, size, delimiter = header.number, 0, header.delimiter

    def bounded() -> Iterator[str]:
        nonlocal size
        for line in islice(lines, header.number - 1, None):
            if (size := size + len(line)) > reading.limit:
                raise reading.fault(start, "the row is too large, or a quote in it is never closed")
            yield line

    reader = csv.reader(bounded(), delimiter=delimiter, skipinitialspace=skip_spaces, strict=True)
    try:
        for cells in reader:
            yield Row(start, cells, delimiter)
            start, size = lines.number + 1, 0
    except csv.Error as error:
        if "end of data" in str(error):
            raise reading.fault(start, "a quote is never closed") from None
        cause = 'text follows a closing quote; inside quotes, write a quote as ""'
        raise reading.fault(start, cause) from None

"""Which sheet of a workbook is loaded, and what stops it."""

import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import dropwhile, takewhile
from typing import IO
from xml.etree.ElementTree import ParseError

from openpyxl.utils import get_column_letter, range_boundaries

from bbext_client.bulk.header import HEADER_WITHIN, NoHeader, Row, find_header, first_rows
from bbext_client.bulk.reading import Reading, Record
from bbext_client.bulk.table import table_records
from bbext_client.bulk.xlsx.cells import Cells
from bbext_client.bulk.xlsx.package import Package
from bbext_client.errors import ClientError

_MAX_ROWS, _MAX_COLUMNS = 2**20, 2**14
_TRUE = ("1", "true")
_DAMAGE = (zipfile.BadZipFile, ParseError, NotImplementedError, OSError)
_BAD_VALUES = (ValueError, LookupError, TypeError, ArithmeticError)


def workbook_records(
    file: IO[bytes], reading: Reading, *, sheet: str | None = None, raw: bool = False
) -> Iterator[Record]:
    """The records of the named `sheet`, or of the only visible one that has the key column.

    With `raw`, cells give their stored values, without their formats.
    """
    reading.unit = "row"
    try:
        yield from _records(Package(file), reading, sheet, raw)
    except _DAMAGE + _BAD_VALUES as error:
        raise ClientError(f"it is a damaged workbook or zip archive: {error!s:.200}") from None


def _records(package: Package, reading: Reading, sheet: str | None, raw: bool) -> Iterator[Record]:
    book = next((to for kind, to in package.links("").values() if kind == "officeDocument"), "")
    if not book.endswith(".xml"):
        raise ClientError(
            "it is a zip archive, but no .xlsx workbook; unpack it, or save it as one"
        )
    links = package.links(book)
    paths = {"sheets/sheet", "workbook/workbookPr", "workbook/calcPr"}
    settings: dict[str, str] = {}
    visible: dict[str, str] = {}
    names = []
    for element in package.listed(book, paths):
        if element.tag != "sheet":
            settings |= element.attrib
            continue
        link = links["".join(id for name, id in element.items() if name.endswith("}id"))]
        if link.kind == "worksheet":
            names.append(element.attrib["name"])
            shown = element.get("state", "visible") == "visible"
            if shown if sheet is None else names[-1].casefold() == sheet.casefold():
                visible[names[-1]] = link.part
    if sheet is not None and not visible:
        raise ClientError(f"it has no sheet {sheet!r}; it has {', '.join(map(repr, names[:12]))}")
    since_1904, stale = (settings.get(name) in _TRUE for name in ("date1904", "fullCalcOnLoad"))
    with closing(Cells(package, dict(links.values()), since_1904, stale, raw)) as cells:
        sheets = {name: _Sheet(package, part, cells, reading) for name, part in visible.items()}
        name, header, above = _choose(sheets, reading)
        if others := ", ".join(repr(other) for other in names[:12] if other != name):
            reading.note("sheet", f"only the sheet {name!r} is read, and not {others}")
        yield from table_records(above, sheets[name].table(header), reading)


def _choose(sheets: dict[str, "_Sheet"], reading: Reading) -> tuple[str, Row, list[Row]]:
    """The one visible sheet whose header names the key: its name, header and the rows above."""
    found: list[tuple[str, Row, list[Row]]] = []
    failure = None
    for name, sheet in sheets.items():
        head = sheet.head()
        try:
            header = find_header(head, reading)
        except NoHeader as error:
            if any(row.filled for row in head):
                failure = failure or ClientError(f"sheet {name!r}: {error}")
            continue
        found.append((name, header, [row for row in head if row.number < header.number]))
        if len(found) > 1:
            raise ClientError(
                f"the sheets {found[0][0]!r} and {name!r} both have a column "
                f"{reading.key_field!r}; choose one with --sheet"
            )
    if not found:
        place = f"row {reading.header_line}" if reading.header_line else "its first rows"
        raise failure or ClientError(f"it is empty: no visible sheet has anything in {place}")
    return found[0]


class _Sheet:
    def __init__(self, package: Package, part: str, cells: Cells, reading: Reading) -> None:
        self._package, self._part, self._cells, self._reading = package, part, cells, reading

    def head(self) -> list[Row]:
        """The rows that may be the header."""
        given = self._reading.header_line
        rows = dropwhile(lambda row: row.number < (given or 1), self._rows(None))
        within = takewhile(lambda row: row.number <= (given or HEADER_WITHIN), rows)
        return first_rows(within, HEADER_WITHIN, self._reading.limit)

    def table(self, header: Row) -> Iterator[Row]:
        """The header and the rows below. Each cell must be in sight, and have one sure text."""
        return dropwhile(lambda row: row.number < header.number, self._rows(header))

    def _rows(self, header: Row | None) -> Iterator[Row]:
        reading = self._reading
        hidden_columns: set[int] = set()
        row, hidden, column, size, last_filled = Row(0, []), False, 0, 0, 0
        bare = {"cols/col", "sheetData/row", "mergeCells/mergeCell"}
        for element in self._package.elements(self._part, bare, {"row/c"}):
            if element.tag == "c":
                column = _next(column, _column_of(element.get("r")), _MAX_COLUMNS)
                cell = self._cells.read(element)
                if header and row.number >= header.number and any(cell):
                    last_filled = row.number
                    name = f"cell {get_column_letter(column)}{row.number}"
                    if hidden or column in hidden_columns:
                        what = "row" if hidden else "column"
                        cause = f"{name} is hidden or filtered out; show its {what}, or delete it"
                        raise reading.fault(row.number, cause)
                    if cell.fault:
                        raise reading.fault(row.number, f"{name} {cell.fault}")
                    if cell.remark:
                        text = f"{name} is read as {cell.text[:40]!r}: {cell.remark}"
                        reading.note(f"column {column}", text)
                if cell.text:
                    row.cells.extend([""] * (column - 1 - len(row.cells)) + [cell.text])
                    if (size := size + len(cell.text)) > reading.limit:
                        raise reading.fault(row.number, "the row is too large")
            elif element.tag == "row":
                number = _next(row.number, int(element.get("r", 0)), _MAX_ROWS)
                if row.number:
                    yield row
                if number > row.number + 1:
                    yield Row(number - 1, [])
                row, column, size = Row(number, []), 0, 0
                hidden = element.get("hidden") in _TRUE
            elif element.tag == "col" and element.get("hidden") in _TRUE:
                first, last = int(element.attrib["min"]), int(element.attrib["max"])
                hidden_columns.update(range(max(first, 1), min(last, _MAX_COLUMNS) + 1))
            elif element.tag == "mergeCell" and header:
                self._check_merge(element.attrib["ref"], header, last_filled)
        if row.number:
            yield row

    def _check_merge(self, area: str, header: Row, last_filled: int) -> None:
        """A value that spans several rows or fields may belong to one of them, or to each."""
        left, top, right, bottom = range_boundaries(area)
        fields = sum(bool(title.strip()) for title in header.cells[left - 1 : right])
        in_table = bottom > header.number and top <= last_filled and fields
        if in_table and (bottom > top or fields > 1):
            cause = f"the cells {area} are merged; unmerge them, and give each its own value"
            raise self._reading.fault(top, cause)


def _column_of(reference: str | None) -> int:
    column = 0
    for letter in (reference or "").rstrip("0123456789").upper()[:4]:
        column = 26 * column + ord(letter) - ord("A") + 1
    return column


def _next(previous: int, given: int, most: int) -> int:
    """The number of a row or a column. One that gives none follows the one before."""
    if not previous < (number := given or previous + 1) <= most:
        raise ValueError("its rows or cells are out of order")
    return number

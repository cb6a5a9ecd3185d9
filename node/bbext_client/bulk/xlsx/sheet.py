"""A sheet's rows as text, and the layouts that stop a load."""

from collections.abc import Iterator
from itertools import accumulate, dropwhile, takewhile
from xml.etree.ElementTree import Element

from openpyxl.utils import get_column_letter, range_boundaries

from bbext_client.bulk.header import HEADER_WITHIN, Row, first_rows
from bbext_client.bulk.reading import Reading, Record
from bbext_client.bulk.table import table_records
from bbext_client.bulk.xlsx.cells import TRUE, Cell, Cells
from bbext_client.bulk.xlsx.links import sheet_links, with_link
from bbext_client.bulk.xlsx.package import Package

_MAX_ROWS, _MAX_COLUMNS = 2**20, 2**14
_FILTER = "autoFilter/filterColumn"
_LAYOUT = {"cols/col", "sheetData/row", "mergeCells/mergeCell", _FILTER}


class Sheet:
    def __init__(self, package: Package, part: str, cells: Cells, reading: Reading) -> None:
        self.package, self.part, self.cells, self.reading = package, part, cells, reading

    def head(self) -> list[Row]:
        """The rows that may be the header."""
        given = self.reading.header_line
        rows = dropwhile(lambda row: row.number < (given or 1), self._rows(None))
        within = takewhile(lambda row: row.number <= (given or HEADER_WITHIN), rows)
        return first_rows(within, HEADER_WITHIN, self.reading.limit)

    def records(self, header: Row, above: list[Row]) -> Iterator[Record]:
        table = _Table(self, header)
        rows = dropwhile(lambda row: row.number < header.number, self._rows(table))
        for number, key, value in table_records(above, rows, self.reading):
            self.package.budget.spend(text=len(value), pieces=len(header.cells))
            # A link belongs to the record, but not to its key.
            yield number, table.labels.pop(number, {}).get(key, key), value

    def _rows(self, table: "_Table | None") -> Iterator[Row]:
        """All rows. Those of the `table` are checked, and a run of missing ones comes as one."""
        row, hidden, column, size = Row(0, []), False, 0, 0
        for element in self.package.elements(self.part, _LAYOUT, {"row/c"}):
            if element.tag == "c":
                column = _next(column, _column_of(element.get("r")), _MAX_COLUMNS)
                cell = self.cells.read(element)
                text = cell.text
                if table and row.number >= table.header.number and (text or cell.fault):
                    text = table.text_of(element, cell, row.number, column, hidden)
                if text:
                    self.package.budget.spend(pieces=column - len(row.cells))
                    row.cells.extend([""] * (column - 1 - len(row.cells)) + [text])
                    if (size := size + len(text)) > self.reading.limit:
                        raise self.reading.fault(row.number, "the row is too large")
            elif element.tag == "row":
                number = _next(row.number, int(element.get("r", 0)), _MAX_ROWS)
                if row.number:
                    yield row
                if number > row.number + 1:
                    yield Row(number - 1, [])
                row, column, size = Row(number, []), 0, 0
                hidden = element.get("hidden") in TRUE
            elif table:
                table.on_layout(element)
        if table:
            table.check_filters()
        if row.number:
            yield row


class _Table:
    """The checks on a header and the rows below it, which must see the sheet's XML in order."""

    def __init__(self, sheet: Sheet, header: Row) -> None:
        self.header = header
        self.labels: dict[int, dict[str, str]] = {}
        """By row, the texts that have gained a link, each with what it was before."""
        self._sheet, self._reading = sheet, sheet.reading
        self._links = {} if sheet.cells.raw else sheet_links(sheet.package, sheet.part)
        self._titles_up_to = [0, *accumulate(bool(title.strip()) for title in header.cells)]
        self._hidden_columns = bytearray(_MAX_COLUMNS + 1)
        self._date_orders: dict[int, str] = {}
        self._last_filled = self._first_hidden = 0
        self._filtered = False

    def text_of(self, element: Element, cell: Cell, row: int, column: int, hidden: bool) -> str:
        reading, text, remark = self._reading, cell.text, cell.remark
        name = f"cell {get_column_letter(column)}{row}"
        self._last_filled = row
        if cell.fault:
            raise reading.fault(row, f"{name} {cell.fault}")
        if hidden:
            self._first_hidden = self._first_hidden or row
            reading.note("hidden row", f"hidden rows, such as row {row}, are read like the others")
        if self._hidden_columns[column]:
            if column > 1 and text.strip() and not self._titles(column, column):
                cause = f"{name} is in a hidden column with no name; name it, or delete it"
                raise reading.fault(row, cause)
            note = f"the hidden column {get_column_letter(column)} is read like the others"
            reading.note(f"hidden column {column}", note)
        if cell.order and self._date_orders.setdefault(column, cell.order) != cell.order:
            text = self._sheet.cells.whole_date(element)
            remark = "dates above it have day and month in another order"
        link = cell.link or self._links.get((row, column))
        if link and row > self.header.number and text.strip():
            self._sheet.package.budget.spend(xml=len(link), pieces=link.count("%"))
            if (linked := with_link(text, link)) != text:
                self.labels.setdefault(row, {})[linked] = text
                text, remark = linked, "it has a link, which --raw leaves out"
        if remark:
            reading.note(f"column {column}", f"{name} is read as {text[:60]!r}: {remark}")
        return text

    def on_layout(self, element: Element) -> None:
        if element.tag == "mergeCell":
            self._check_merge(element.attrib["ref"])
        elif element.tag == "filterColumn":
            self._filtered = True
        elif element.get("hidden") in TRUE:
            first = max(int(element.attrib["min"]), 1)
            last = min(int(element.attrib["max"]), _MAX_COLUMNS)
            if first <= last:
                self._hidden_columns[first : last + 1] = b"\1" * (last + 1 - first)

    def check_filters(self) -> None:
        """Whoever leaves a filter on may mean all rows, or only those in sight."""
        if not self._first_hidden or self._reading.header_line:
            return
        package = self._sheet.package
        tables = {to for kind, to in package.links(self._sheet.part).values() if kind == "table"}
        if self._filtered or any(True for to in tables for _ in package.listed(to, {_FILTER})):
            raise self._reading.fault(
                self._first_hidden,
                "it is filtered out; copy the rows in sight to another sheet, or to load all "
                f"rows clear the filter or say --header-line {self.header.number}",
            )

    def _check_merge(self, area: str) -> None:
        """A value that spans several rows or fields may belong to one of them, or to each."""
        left, top, right, bottom = range_boundaries(area)
        fields = self._titles(left, right)
        in_table = bottom > self.header.number and top <= self._last_filled and fields
        if in_table and (bottom > top or fields > 1):
            cause = f"the cells {area} are merged; unmerge them, and give each its own value"
            raise self._reading.fault(top, cause)

    def _titles(self, left: int, right: int) -> int:
        """How many of these columns have a name."""
        counts, width = self._titles_up_to, len(self.header.cells)
        return counts[min(right, width)] - counts[min(left - 1, width)]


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

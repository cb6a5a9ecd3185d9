"""Which sheet of a workbook is loaded."""

import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing
from itertools import islice
from typing import IO
from xml.parsers.expat import ExpatError

from bbext_client.bulk.header import NoHeader, Row, find_header
from bbext_client.bulk.reading import Reading, Record, folded
from bbext_client.bulk.xlsx.cells import Cells
from bbext_client.bulk.xlsx.package import Package, link_id
from bbext_client.bulk.xlsx.sheet import Sheet
from bbext_client.errors import ClientError

_DAMAGE = (zipfile.BadZipFile, ExpatError, NotImplementedError, OSError)
_BAD_VALUES = (ValueError, LookupError, TypeError, ArithmeticError)
_MOST_NAMED = 20  # As many names as fit in a few lines.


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


def _records(package: Package, reading: Reading, wanted: str | None, raw: bool) -> Iterator[Record]:
    book = _main_part(package)
    links = package.links(book)
    settings: dict[str, str] = {}
    parts: dict[str, str] = {}
    visible: list[str] = []
    for element in package.listed(book, {"sheets/sheet", "workbook/workbookPr", "workbook/calcPr"}):
        if element.tag != "sheet":
            settings |= element.attrib
        elif (id := link_id(element)) and links[id].kind == "worksheet":
            parts[element.attrib["name"]] = links[id].target
            if element.get("state", "visible") == "visible":
                visible.append(element.attrib["name"])
    names = visible if wanted is None else [_named(wanted, parts)]
    with closing(Cells(package, dict(links.values()), settings, raw=raw)) as cells:
        sheets = {name: Sheet(package, parts[name], cells, reading) for name in names}
        name, header, above = _choose(sheets, parts, reading)
        if wanted is None and (others := [other for other in parts if other != name]):
            reading.note("sheet", f"only the sheet {name!r} is read, and not {_listed(others)}")
        yield from sheets[name].records(header, above)


def _main_part(package: Package) -> str:
    book = next((to for kind, to in package.links("").values() if kind == "officeDocument"), "")
    if book.endswith(".bin"):
        raise ClientError("it is a binary workbook, .xlsb; save it as .xlsx")
    if not book and "content.xml" in package:
        raise ClientError("it is an OpenDocument file, such as .ods; save it as .xlsx")
    if not book.endswith(".xml"):
        raise ClientError(
            "it is a zip archive, but no .xlsx workbook; unpack it, or save it as one"
        )
    return book


def _named(wanted: str, names: Collection[str]) -> str:
    alike = [wanted] if wanted in names else [n for n in names if folded(n) == folded(wanted)]
    if len(alike) != 1:
        raise ClientError(f"it has no sheet {wanted!r}; give --sheet one of {_listed(names)}")
    return alike[0]


def _choose(
    sheets: dict[str, Sheet], names: Collection[str], reading: Reading
) -> tuple[str, Row, list[Row]]:
    """The one of `sheets` whose header names the key: its name, header and the rows above."""
    keyed: list[str] = []
    found = failure = None
    for name, sheet in sheets.items():
        head = sheet.head()
        try:
            header = find_header(head, reading)
        except NoHeader as error:
            if any(row.filled for row in head):
                failure = failure or f"sheet {name!r}: {error}"
            continue
        keyed.append(name)
        found = name, header, [row for row in head if row.number < header.number]
    if len(keyed) > 1:
        raise ClientError(
            f"the sheets {_listed(keyed)} each have a column {reading.key_field!r}; "
            "choose one with --sheet"
        )
    if found is None:
        place = f"row {reading.header_line}" if reading.header_line else "its first rows"
        failure = failure or f"it is empty: no sheet that was read has anything in {place}"
        if len(names) > 1 or len(names) > len(sheets):
            failure += f"; --sheet takes {_listed(names)}"
        raise ClientError(failure)
    return found


def _listed(names: Collection[str]) -> str:
    first = ", ".join(repr(name[:60]) for name in islice(names, _MOST_NAMED))
    return first + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)

"""From a cell's XML to its text, by way of the workbook's shared strings and styles."""

import math
import re
import sqlite3
from decimal import Decimal
from typing import NamedTuple
from xml.etree.ElementTree import Element

from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_ISO8601, to_excel

from bbext_client.bulk.xlsx.codes import BUILT_IN, GENERAL, sections_of
from bbext_client.bulk.xlsx.formats import show_number, show_text, whole_number
from bbext_client.bulk.xlsx.links import formula_link
from bbext_client.bulk.xlsx.package import Package

TRUE = ("1", "true")

_FORMAT_STEPS = 4  # Applying even a short format takes as long as reading that many elements.
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
# A moment that a number of days can stand for: from 1904 on, to the millisecond, with no offset.
_COUNTABLE = re.compile(
    r"((?!0|1[0-8]|190[0-3])\d{4}-\d\d-\d\d(T|$))?(\d\d:\d\d(:\d\d(\.\d{1,3}0*)?)?Z?)?"
)


class Cell(NamedTuple):
    text: str
    fault: str = ""
    """Why it cannot be loaded."""
    remark: str = ""
    """What its owner should know if it is."""
    link: str = ""
    """The address that its formula links to."""
    order: str | None = None
    """That of year, month and day, if its text could be taken for another date."""


class Cells:
    """`parts` are the workbook's by kind, and `settings` the attributes of its properties."""

    def __init__(
        self, package: Package, parts: dict[str, str], settings: dict[str, str], *, raw: bool
    ) -> None:
        self.raw, self._budget = raw, package.budget
        self._since_1904 = settings.get("date1904") in TRUE
        self._stale = settings.get("fullCalcOnLoad") in TRUE
        self._codes = _format_codes(package, parts["styles"]) if "styles" in parts else []
        self._strings = sqlite3.connect("")
        self._strings.execute("CREATE TABLE strings (id INTEGER PRIMARY KEY, text TEXT)")
        if "sharedStrings" in parts and parts["sharedStrings"] in package:
            strings = map(_text, package.elements(parts["sharedStrings"], (), {"sst/si"}))
            self._strings.executemany("INSERT INTO strings VALUES (?, ?)", enumerate(strings))

    def close(self) -> None:
        self._strings.close()

    def read(self, cell: Element) -> Cell:
        formula = cell.find("f")
        if formula is None:
            return self._value(cell)
        # Programs that write workbooks store no result for a formula, or a zero.
        value = cell.findtext("v")
        missing = value is None if cell.get("t") == "str" else not value
        if cell.find("is") is None and (missing or (self._stale and value == "0")):
            return Cell("", "has a formula that was never computed; open the workbook and save it")
        result = self._value(cell)
        if self.raw or not result.text:
            return result
        link = formula_link(formula.text or "", shared=formula.get("t") == "shared")
        if link is None:
            cause = "computes a link, which the file does not hold; say --raw to load only its text"
            return result._replace(fault=cause)
        return result._replace(link=link) if link else result

    def whole_date(self, cell: Element) -> str:
        value = cell.findtext("v", "")
        if cell.get("t") == "d":
            return value
        return whole_number(Decimal(value), self._code(cell), self._since_1904)

    def _value(self, cell: Element) -> Cell:
        kind, value, inline = cell.get("t", "n"), cell.findtext("v"), cell.find("is")
        if inline is not None:
            text = _text(inline)
        elif not value:
            return Cell("")
        elif kind == "s":
            found = self._strings.execute("SELECT text FROM strings WHERE id = ?", (int(value),))
            if (row := found.fetchone()) is None:
                raise ValueError(f"it has no shared string {value:.20}")
            text = row[0]
        elif kind in ("str", "inlineStr"):
            text = _unescaped(value)
        elif kind == "b":
            return Cell("FALSE" if value.strip().lower() in ("0", "false") else "TRUE")
        elif kind == "e":
            if value == "#VALUE!" and cell.get("vm") and not self.raw:
                return Cell(
                    value, "holds a picture or linked data; say --raw to load it as #VALUE!"
                )
            return Cell(value, remark="it shows an error")
        elif kind == "d":
            return self._date(value, self._code(cell))
        else:
            return self._number(value, self._code(cell))
        code = GENERAL if self.raw else self._code(cell)
        self._budget.spend(text=len(text) + len(code), pieces=len(code) * ("@" in code))
        return Cell(show_text(text, code))

    def _code(self, cell: Element) -> str:
        style = int(cell.get("s") or 0)
        return self._codes[style] if self._codes else GENERAL

    def _date(self, value: str, code: str) -> Cell:
        """A moment that is stored in ISO 8601 stays so, unless its format shows all of it."""
        if not self.raw and sections_of(code)[0].is_moment and _COUNTABLE.fullmatch(value):
            days = to_excel(from_ISO8601(value), MAC_EPOCH if self._since_1904 else WINDOWS_EPOCH)
            return self._number(repr(days), code)
        self._budget.spend(pieces=len(code))
        return Cell(value)

    def _number(self, value: str, code: str) -> Cell:
        number = Decimal(value)
        if not math.isfinite(number):
            raise ValueError(f"{value:.40} is not a number")
        if self.raw:
            cell = Cell(whole_number(number, code, self._since_1904, raw=True))
        else:
            text, as_in_sheet, order = show_number(number, code, self._since_1904)
            remark = "" if as_in_sheet else f"its format {code[:40]!r} would not keep its value"
            cell = Cell(text, remark=remark, order=order)
        self._budget.spend(
            steps=_FORMAT_STEPS * (code != GENERAL), pieces=len(code) + len(cell.text)
        )
        return cell


def _format_codes(package: Package, part: str) -> list[str]:
    """Each style's number format."""
    codes, used = dict(BUILT_IN), []
    for element in package.listed(part, {"numFmts/numFmt", "cellXfs/xf"}):
        id = int(element.get("numFmtId", 0))
        if element.tag == "xf":
            used.append(id)
        else:
            codes[id] = element.get("formatCode") or GENERAL
    return [codes.get(id, GENERAL) for id in used]


def _text(string: Element) -> str:
    """A string's runs, without the phonetic hints that may stand beside them."""
    runs = [string, *string.iterfind("r")]
    return _unescaped("".join(run.findtext("t") or "" for run in runs))


def _unescaped(text: str) -> str:
    if "_x" in text:
        text = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), text)
        text = text.encode("utf-16", "surrogatepass").decode("utf-16")
    return text.replace("\r\n", "\n").replace("\r", "\n")

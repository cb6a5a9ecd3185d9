"""From a cell's XML to its text, by way of the workbook's shared strings and styles."""

import re
import sqlite3
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple
from xml.etree.ElementTree import Element

from openpyxl.styles.numbers import BUILTIN_FORMATS
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_ISO8601, to_excel

from bbext_client.bulk.xlsx.formats import Unsupported, raw_code, show_number, show_text
from bbext_client.bulk.xlsx.package import Package

# The standard's own codes, where openpyxl has a slip. 14 and 22 follow each reader's settings.
_BUILT_IN: dict[int, str] = {
    **BUILTIN_FORMATS,
    14: "yyyy-mm-dd",
    22: "yyyy-mm-dd hh:mm",
    44: r'_("$"* #,##0.00_);_("$"* \(#,##0.00\);_("$"* "-"??_);_(@_)',
    47: "mm:ss.0",
}
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")


class Cell(NamedTuple):
    text: str
    fault: str = ""
    """Why it cannot be loaded."""
    remark: str = ""
    """What its owner should know if it is."""


class Cells:
    """`parts` are the workbook's, by kind. A `stale` one asks to be computed when it is opened."""

    def __init__(
        self, package: Package, parts: dict[str, str], since_1904: bool, stale: bool, raw: bool
    ) -> None:
        self._since_1904, self._stale, self._raw = since_1904, stale, raw
        self._codes = _format_codes(package, parts["styles"]) if "styles" in parts else []
        self._strings = sqlite3.connect("")
        self._strings.execute("CREATE TABLE strings (id INTEGER PRIMARY KEY, text TEXT)")
        if "sharedStrings" in parts:
            strings = map(_text, package.elements(parts["sharedStrings"], (), {"sst/si"}))
            self._strings.executemany("INSERT INTO strings VALUES (?, ?)", enumerate(strings))

    def close(self) -> None:
        self._strings.close()

    def read(self, cell: Element) -> Cell:
        kind, value = cell.get("t", "n"), cell.findtext("v")
        if cell.find("f") is not None and kind != "inlineStr":
            # Programs that write workbooks store no result for a formula, or a zero.
            missing = value is None if kind == "str" else not value
            if missing or (self._stale and value == "0"):
                cause = "has a formula that was never computed; open the workbook and save it"
                return Cell("", cause)
        inline = cell.find("is")
        if not value and inline is None:
            return Cell("")
        style = int(cell.get("s") or 0)
        code = self._codes[style] if self._codes else "General"
        if self._raw:
            code = raw_code(code)
        try:
            if inline is not None:
                return Cell(show_text(_text(inline), str(code)))
            return self._shown(kind, value or "", code)
        except Unsupported:
            cause = f"has the format {code!r:.60}, which cannot be applied here; give it another"
            return Cell(value or "", cause)

    def _shown(self, kind: str, value: str, code: str | int) -> Cell:
        if kind == "s":
            found = self._strings.execute("SELECT text FROM strings WHERE id = ?", (int(value),))
            (text,) = found.fetchone()
            return Cell(show_text(text, str(code)))
        if kind in ("str", "inlineStr"):
            return Cell(show_text(_unescaped(value), str(code)))
        if kind == "b":
            return Cell("TRUE" if value.strip() in ("1", "true") else "FALSE")
        if kind == "e":
            return Cell(value, remark="it shows an error")
        if isinstance(code, int):
            raise Unsupported
        if kind == "d":
            moment: datetime = from_ISO8601(value)
            value = repr(to_excel(moment, MAC_EPOCH if self._since_1904 else WINDOWS_EPOCH))
        number = Decimal(value)
        if not (number.is_finite() and abs(number.adjusted()) < 400):
            raise ValueError(f"{value:.40} is not a number")
        text, exact = show_number(number, code, self._since_1904)
        remark = f"its format {code!r:.40} hides part of its value; check the whole column"
        return Cell(text, remark="" if exact else remark)


def _format_codes(package: Package, part: str) -> list[str | int]:
    """Each style's number format, or its id if only some country's Excel knows it."""
    codes, used = dict(_BUILT_IN), []
    for element in package.listed(part, {"numFmts/numFmt", "cellXfs/xf"}):
        id = int(element.get("numFmtId", 0))
        if element.tag == "xf":
            used.append(id)
        else:
            codes[id] = element.get("formatCode") or "General"
    return [codes.get(id, id) for id in used]


def _text(string: Element) -> str:
    """A string's runs, without the phonetic hints that may stand beside them."""
    runs = [string, *string.iterfind("r")]
    return _unescaped("".join(run.findtext("t") or "" for run in runs))


def _unescaped(text: str) -> str:
    if "_x" in text:
        text = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), text)
        text = text.encode("utf-16", "surrogatepass").decode("utf-16")
    return text.replace("\r\n", "\n").replace("\r", "\n")

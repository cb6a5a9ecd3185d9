"""Records as JSON Lines or as a CSV table, for the client and for the node's route alike."""

import csv
import io
import re
from base64 import b64encode
from collections.abc import Iterator, Sequence

import msgspec

from bbext_chain.core.wire import UNDECODABLE
from bbext_chain.ledger.ranges import MOST_ROWS
from bbext_chain.ledger.transaction import Rejected
from bbext_chain.ledger.values import Manifest, describe, digest_of

Records = Sequence[tuple[str, bytes | Manifest]]

_MOST_COLUMNS = 16_384
_MOST_HEADER_CHARACTERS = 2**20
_CELLS_AT_ONCE = 50_000
_LONGEST_CELL = 32_767
"""The characters that a cell of Excel holds. It cuts a longer one, or breaks the row."""
_SIGNS = "=+\\-@\uff1d\uff0b\uff0d\uff20"
# A spreadsheet may drop blanks, a byte-order mark and NULs before it looks at a cell.
_FORMULA = re.compile(f"[\t\r]|[\\s\ufeff\0]*[{_SIGNS}]")
# Much of Europe's spreadsheets split at semicolons, and then take no notice of the quotes around a
# cell. So a formula can also start behind a semicolon, a tab or a line's end. A line that starts
# with a sign is mostly an item of a list, and counts only if it could call something.
_BLANKS = '[^\\S\t\r\n]|[\ufeff\0"]'
_PART = "[^;\t\r\n]*"
_INNER_FORMULA = re.compile(
    f"(?<=[;\t])(?:{_BLANKS})*+[{_SIGNS}]{_PART}"
    f"|(?<=[\r\n])(?:{_BLANKS})*+(?:[=\uff1d]|[{_SIGNS}](?={_PART}(?:\\w\\(|\\|))){_PART}"
)
_FORMULA_IN_ROW = re.compile(f'\0[\t\r]|[\0;\t\r\n](?:[^\\S\t\r\n]|[\ufeff"])*+[{_SIGNS}]')
_NEEDS_QUOTES = re.compile('[",;\t\r\n]')
_FIGURE = re.compile(r" *[+-]([0-9.,]+([eE][+-]?[0-9]+)?%?)? *")

_json = msgspec.json.Encoder().encode
_any_json = msgspec.json.Decoder(msgspec.Raw).decode
_texts = msgspec.json.Decoder(dict[str, str]).decode
_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


class JsonLines:
    """A value that is a JSON object on one line stands there as it is, byte for byte."""

    media_type = "application/x-ndjson"
    needs_survey = False
    rows = MOST_ROWS
    """How many records make a short piece of work."""
    escaped = 0

    def survey(self, records: Records) -> None:
        pass

    def head(self) -> bytes:
        return b""

    def render(self, records: Records) -> Iterator[bytes]:
        yield b"".join(
            [
                b'{"key":%b,"value":%b}\n' % (_json(key), value)
                if type(value) is bytes and _is_object(value)
                else _json({"key": key, **_described(value)}) + b"\n"
                for key, value in records
            ]
        )


class Table:
    """The fields of values that are JSON objects are its columns, so all are surveyed first.

    The keys get a column of their own only if no field holds them, as one does after `submit`.
    """

    media_type = "text/csv"
    needs_survey = True

    def __init__(self) -> None:
        self.escaped = 0
        """How many cells were marked as text, because a spreadsheet would have run them."""
        self._columns: dict[str, None] = {}
        self._characters = 0
        self._key_fields: list[str] | None = None

    @property
    def rows(self) -> int:
        return min(MOST_ROWS, _CELLS_AT_ONCE // (len(self._columns) + 1))

    def survey(self, records: Records) -> None:
        columns = self._columns.keys()
        for key, value in records:
            cells = _cells(value)
            if not cells.keys() <= columns:
                self._widen([name for name in cells if name not in columns])
            fields = cells if self._key_fields is None else self._key_fields
            self._key_fields = [name for name in fields if cells.get(name, "").strip() == key]

    def head(self) -> bytes:
        key_column = "key"
        while key_column in self._columns:
            key_column = f"_{key_column}"
        return self._lines([[*([] if self._key_fields else [key_column]), *self._columns]])

    def render(self, records: Records) -> Iterator[bytes]:
        names, step = list(self._columns), self.rows
        for at in range(0, len(records), step):
            rows = []
            for key, value in records[at : at + step]:
                cells = _cells(value)
                row = [cells.get(name, "") for name in names]
                rows.append(row if self._key_fields else [key, *row])
            yield self._lines(rows)

    def _widen(self, names: list[str]) -> None:
        self._columns |= dict.fromkeys(names)
        self._characters += sum(map(len, names))
        if len(self._columns) > _MOST_COLUMNS or self._characters > _MOST_HEADER_CHARACTERS:
            message = "these records have too many fields for one table; export them as jsonl"
            raise Rejected("too-large", message)

    def _lines(self, rows: list[list[str]]) -> bytes:
        text = io.StringIO()
        writer = csv.writer(text)
        for row in rows:
            is_suspect = _FORMULA_IN_ROW.search("\0" + "\0".join(row))
            if is_suspect and (inert := list(map(self._inert, row))) != row:
                text.write(",".join(map(_quoted, inert)) + writer.dialect.lineterminator)
            else:
                writer.writerow(row)
        return text.getvalue().encode()

    def _inert(self, cell: str) -> str:
        inert = _INNER_FORMULA.sub(lambda part: _marked(part[0]), cell)
        if _FORMULA.match(cell):
            inert = _marked(inert)
        self.escaped += inert != cell
        return inert


Format = JsonLines | Table


def format_named(name: str) -> Format:
    if name not in ("jsonl", "csv"):
        raise Rejected("bad-request", f"the format is jsonl or csv, not {name[:40]!r}")
    return Table() if name == "csv" else JsonLines()


def _marked(cell: str) -> str:
    if _FIGURE.fullmatch(cell):
        return cell
    return f"'{cell}"


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _is_object(value: bytes) -> bool:
    if value[:1] != b"{" or value[-1:] != b"}":
        return False
    try:
        text = value.decode()
        _any_json(value)
    except UNDECODABLE:
        return False
    return "\n" not in text and "\r" not in text


def _described(value: bytes | Manifest) -> dict[str, str | int]:
    if isinstance(value, Manifest):
        return describe(value)
    try:
        return {"value": value.decode()}
    except UnicodeDecodeError:
        return {"base64": b64encode(value).decode()}


def _cells(value: bytes | Manifest) -> dict[str, str]:
    """A file too long for a cell is listed by its hash. A table's row always comes back whole."""
    cells = _whole_cells(value)
    # No cell has twice the characters that its value has bytes, so most values need no look.
    if isinstance(value, Manifest) or 2 * len(value) <= _LONGEST_CELL:
        return cells
    if all(len(cell) <= _LONGEST_CELL for cell in cells.values()) or _is_object(value):
        return cells
    return {"form": "value", "size": str(len(value)), "sha256": digest_of(value).hex()}


def _whole_cells(value: bytes | Manifest) -> dict[str, str]:
    if not isinstance(value, Manifest):
        try:
            try:
                return _texts(value)
            except msgspec.ValidationError:
                return {name: _cell(bytes(raw)) for name, raw in _fields(value).items()}
        except UNDECODABLE:
            pass
    return {name: str(cell) for name, cell in _described(value).items()}


def _cell(json: bytes) -> str:
    """A number keeps its digits, and a list or an object stays JSON."""
    if json.startswith(b'"'):
        return msgspec.json.decode(json, type=str)
    return "" if json == b"null" else json.decode()

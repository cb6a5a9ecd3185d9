"""From lines to records: a key, and the row as a JSON object."""

import csv
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple, NoReturn

import msgspec

from bbext_chain.ledger.kv import MAX_KEY_LENGTH
from bbext_client.bulk.lines import BadLine, Lines
from bbext_client.errors import ClientError

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_JSON_OBJECT = re.compile(r"""\{\s*(["'}]|$)""")
_SUMS = ("total", "totals", "grand total", "sum")


class _Header(NamedTuple):
    line: int
    delimiter: str
    spaced: bool
    """Whether a space follows each delimiter."""


def read_records(lines: Lines, key_field: str, keep_case: bool) -> Iterator[tuple[str, bytes]]:
    first = next((line.strip() for line in lines if line.strip()), None)
    if first is None:
        raise ClientError("it is empty")
    if re.match(r"\[\s*(\{|\]?$)", first):
        raise BadLine(lines.number, "this is a JSON array; give one object a line (jq -c '.[]')")
    is_json = _JSON_OBJECT.match(first)
    rows = _json_rows(lines, key_field) if is_json else _table_rows(lines, key_field, keep_case)
    key = ""
    for number, key, value in rows:
        if not (key := key.strip()):
            raise BadLine(number, f"the key field {key_field!r} is empty")
        if len(key) > MAX_KEY_LENGTH:
            raise BadLine(number, f"the key has {len(key)} characters, of at most {MAX_KEY_LENGTH}")
        if len(value) > lines.limit:
            raise BadLine(number, f"the row is too large: {len(value)} bytes, of {lines.limit}")
        yield key, value
    if key.lower() in _SUMS:
        lines.notes.append(f"the last row, {key!r}, is a record like the others")


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\u200b", "").strip()


def _same_name(first: str, second: str) -> bool:
    return _tidy(first).casefold() == _tidy(second).casefold()


def _json_rows(lines: Lines, key_field: str) -> Iterator[tuple[int, str, bytes]]:
    # A number keeps its own digits: it never becomes a float.
    decoder = json.JSONDecoder(
        object_pairs_hook=_object,
        parse_float=msgspec.Raw,
        parse_int=msgspec.Raw,
        parse_constant=_no_constant,
    )
    for line in lines:
        if line.isspace():
            continue
        try:
            row = decoder.decode(line)
            if not isinstance(row, dict):
                raise ValueError("it is not a JSON object")
            yield lines.number, _json_key(row, key_field), msgspec.json.encode(row)
        except json.JSONDecodeError as error:
            cause = f"{error.msg.removesuffix(' at')} at column {error.pos + 1}"
            raise BadLine(lines.number, f"not a whole JSON object on one line: {cause}") from None
        except UnicodeError:
            raise BadLine(lines.number, "a \\u escape is half of a surrogate pair") from None
        except RecursionError:
            raise BadLine(lines.number, "it is nested too deeply") from None
        except ValueError as error:
            raise BadLine(lines.number, str(error)) from None


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError(f"the field {_repeated([name for name, _ in pairs])!r} is given twice")
    return fields


def _repeated(names: list[str]) -> str | None:
    return next((name for name, count in Counter(names).items() if count > 1), None)


def _no_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not JSON; write null or a string")


def _json_key(row: dict[str, Any], key_field: str) -> str:
    names = [key_field] if key_field in row else [n for n in row if _same_name(n, key_field)]
    if len(names) != 1:
        raise ValueError(f"it has {'more than one' if names else 'no'} field {key_field!r}")
    key = row[names[0]]
    if isinstance(key, msgspec.Raw):
        return bytes(key).decode()
    if not isinstance(key, str):
        raise ValueError(f"the key field {key_field!r} is neither a string nor a number")
    return key


def _table_rows(lines: Lines, key_field: str, keep_case: bool) -> Iterator[tuple[int, str, bytes]]:
    csv.field_size_limit(max(lines.limit, csv.field_size_limit()))
    header = _find_header(lines, key_field)
    rows = _cells(lines, header)
    _, titles = next(rows)
    if not any(_same_name(title, key_field) for title in titles):
        cause = f"a space or a quote hides the column {key_field!r}; remove it"
        raise BadLine(header.line, cause)
    names = [_tidy(title) if keep_case else _tidy(title).lower() for title in titles]
    while not names[-1]:
        names.pop()
    if twice := _repeated([name for name in names if name]):
        raise BadLine(header.line, f"two columns are named {twice!r}; rename one")
    columns = [i for i, name in enumerate(names) if _same_name(name, key_field)]
    key_column = names.index(key_field) if key_field in names else columns[0]
    width, unnamed = len(names), [i for i, name in enumerate(names) if not name]
    for number, cells in rows:
        if len(cells) != width and (len(cells) < width or "".join(cells[width:]).strip()):
            advice = "quote a cell that holds" if len(cells) > width else "end an empty cell with"
            raise BadLine(
                number,
                f"it has {len(cells)} cell{'s' * (len(cells) > 1)}, "
                f"and the header on line {header.line} has {width}; "
                f"{advice} {header.delimiter!r}",
            )
        if cells == titles:
            raise BadLine(number, "it repeats the header; remove it")
        row = dict(zip(names, cells, strict=False))
        for column in unnamed:
            if cells[column].strip():
                raise BadLine(number, f"column {column + 1} has a value, and no name in the header")
            row.pop("", None)
        yield number, cells[key_column], msgspec.json.encode(row)


def _cells(lines: Lines, header: _Header) -> Iterator[tuple[int, list[str]]]:
    """The header and the rows that are not blank, each with the line where it starts."""
    start, size = header.line, 0

    def bounded() -> Iterator[str]:
        nonlocal size
        for line in islice(lines, header.line - 1, None):
            if (size := size + len(line)) > lines.limit:
                raise BadLine(start, "the row is too large, or a quote in it is never closed")
            yield line

    reader = csv.reader(
        bounded(), delimiter=header.delimiter, skipinitialspace=header.spaced, strict=True
    )
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield start, cells
            start, size = lines.number + 1, 0
    except csv.Error as error:
        if "end of data" in str(error):
            raise BadLine(start, "a quote is never closed") from None
        cause = 'text follows a closing quote; inside quotes, write a quote as ""'
        raise BadLine(start, cause) from None


def _find_header(lines: Lines, key_field: str) -> _Header:
    """The first row with a cell named `key_field`, unless that is in the middle of a table."""
    header: _Header | None = None
    widest: tuple[int, list[str]] = (1, [])
    widths: dict[str, list[int]] = {delimiter: [] for delimiter in _DELIMITERS}
    for line in islice(lines, _HEADER_WITHIN_LINES):
        if _JSON_OBJECT.match(line) and not header:
            raise BadLine(1, f"only JSON objects may come before the one on line {lines.number}")
        found = []
        for delimiter, above in widths.items():
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            named = [cell for cell in cells if cell.strip()]
            in_table = above[-2:] == [len(named)] * 2
            if any(_same_name(cell, key_field) for cell in named):
                spaced = line.count(delimiter + " ") >= len(cells) - 1 > 0
                candidate = _Header(lines.number, delimiter, spaced)
                if len(named) > 1 and not in_table:
                    found.append(candidate)
                elif len(named) == 1 and len(widest[1]) <= 1:
                    # The only column, or a title: it is a title if a wider header follows.
                    header = header or candidate
            above.append(len(named))
            if len(named) > len(widest[1]):
                widest = (lines.number, named)
        if len(found) > 1:
            first, second = (candidate.delimiter for candidate in found[:2])
            raise BadLine(lines.number, f"either {first!r} or {second!r} may divide the columns")
        if found:
            header = found[0]
            break
    if header is None:
        columns = ", ".join(repr(name[:40]) for name in widest[1][:12])
        raise BadLine(widest[0], f"the header has no column {key_field!r}; it has {columns}")
    if header.line > 1:
        lines.notes.append(f"the header is on line {header.line}; what is above it is left out")
    return header

"""Records from JSON objects: one to a line, or all in one array."""

import json
import re
from collections.abc import Iterator
from itertools import count
from typing import Any, NoReturn

import msgspec

from bbext_client.bulk.lines import Lines
from bbext_client.bulk.reading import Reading, Record, repeated
from bbext_client.errors import ClientError

OBJECT = re.compile(r"""\{\s*(["'}]|$)""")
ARRAY = re.compile(r"""\[\s*([{\["\]]|$|(-?[\d.]+|null|true|false)\s*(,|\]$))""")

_PIECE = 2**16
_NOT_SPACE = re.compile(r"[^ \t\n]")


def line_records(lines: Lines, reading: Reading) -> Iterator[Record]:
    for line in lines:
        if line.isspace():
            continue
        try:
            yield lines.number, *_record(_decoder.decode(line), reading)
        except json.JSONDecodeError as error:
            cause = f"not a whole JSON object on one line: {_problem(error)} at column"
            raise reading.fault(lines.number, f"{cause} {error.pos + 1}") from None
        except (ValueError, RecursionError) as error:
            raise reading.fault(lines.number, _problem(error)) from None


def array_records(lines: Lines, reading: Reading) -> Iterator[Record]:
    reading.unit = "item"
    text = _Window(lines, reading.limit)
    text.take("[")
    if text.peek() != "]":
        for item in count(1):
            try:
                yield item, *_record(text.value(), reading)
            except (ValueError, RecursionError) as error:
                raise reading.fault(item, f"{_problem(error)} (line {text.line})") from None
            if text.peek() != ",":
                break
            text.take(",")
    text.take("]")
    if text.peek():
        raise ClientError(f"line {text.line}: text follows the end of the array")


class _Window:
    """The part of a JSON text that is being read. It holds about one value."""

    def __init__(self, lines: Lines, limit: int) -> None:
        self._pieces = lines.pieces(_PIECE)
        self._limit = limit
        self._text, self._at, self._lines_before = "", 0, 0

    @property
    def line(self) -> int:
        return self._lines_before + self._text.count("\n", 0, self._at) + 1

    def peek(self) -> str:
        """The next character that is not a space, or nothing at the end."""
        while not (found := _NOT_SPACE.search(self._text, self._at)):
            self._at = len(self._text)
            if not self._extend():
                return ""
        self._at = found.start()
        return found[0]

    def take(self, mark: str) -> None:
        if (found := self.peek()) != mark:
            cause = f"{found!r} is out of place" if found else "the file ends"
            raise ClientError(f"line {self.line}: {cause} in the JSON array")
        self._at += 1

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, self._at = _decoder.raw_decode(self._text, self._at)
                return value
            except json.JSONDecodeError as error:
                # It may fail only because the window ends in it.
                if len(self._text) - self._at > self._limit:
                    cause = f"it is not a whole JSON object within {self._limit} bytes"
                    raise ValueError(cause) from None
                into = error.pos - self._at
                if not self._extend():
                    self._at += into
                    raise

    def _extend(self) -> bool:
        """Drop what has been read, and at least double the rest."""
        self._lines_before = self.line - 1
        parts = [self._text[self._at :]]
        wanted = max(_PIECE, len(parts[0]))
        while wanted > 0 and (piece := next(self._pieces, None)) is not None:
            parts.append(piece)
            wanted -= len(piece)
        self._text, self._at = "".join(parts), 0
        return len(parts) > 1


def _record(row: Any, reading: Reading) -> tuple[str, bytes]:
    if not isinstance(row, dict):
        raise ValueError("it is not a JSON object")
    field = reading.key_field
    names = [field] if field in row else [name for name in row if reading.names_key(name)]
    if len(names) != 1:
        raise ValueError(f"it has {'more than one' if names else 'no'} field {field!r}")
    key = row[names[0]]
    if isinstance(key, msgspec.Raw):
        key = bytes(key).decode()
    if not isinstance(key, str):
        raise ValueError(f"the key field {field!r} is neither a string nor a number")
    return key, msgspec.json.encode(row)


def _problem(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return error.msg.removesuffix(" at")
    if isinstance(error, UnicodeError):
        return "a \\u escape is half of a surrogate pair"
    return "it is nested too deeply" if isinstance(error, RecursionError) else str(error)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError(f"the field {repeated(name for name, _ in pairs)!r} is given twice")
    return fields


def _no_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not JSON; write null or a string")


# A number keeps its own digits: it never becomes a float.
_decoder = json.JSONDecoder(
    object_pairs_hook=_object,
    parse_float=msgspec.Raw,
    parse_int=msgspec.Raw,
    parse_constant=_no_constant,
)

"""Records from JSON objects: one after another, in one array, or in a list within one object."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count, islice, takewhile
from typing import Any, NoReturn

import msgspec

from bbext_client.bulk.lines import Lines
from bbext_client.bulk.reading import Number, Reading, Record, repeated
from bbext_client.errors import ClientError

OBJECT = re.compile(r"""\{\s*(["'}]|$)""")
ARRAY = re.compile(r"""\[\s*([{\["\]]|$|(-?[\d.]+|null|true|false)\s*(,|\]$))""")

_PIECE = 2**16
_DEEPEST_WRAPPER = 5
"""Replies of web services nest their rows two or three objects deep."""
_MOST_LISTS, _LONGEST_NAME = 1000, 200
"""These bound the memory that the outline of an object takes."""
_NAMED = 8
_NOT_SPACE = re.compile(r"[^ \t\n]")


def object_records(lines: Lines, reading: Reading) -> Iterator[Record]:
    """For a text that starts with an object: the first of many, the only row, or a wrapper."""
    text = _Window(lines, reading.limit)
    text.peek()
    start, outline = text.line, _Outline(text, reading)
    one_line, alone = text.line == start, not text.peek()
    if alone and reading.is_table and (path := outline.rows()):
        return _wrapped_records(lines, path, reading)
    if reading.sheet is not None:
        raise ClientError("it holds several JSON objects, each a row; leave out --sheet")
    return _line_records(lines, reading) if one_line else _indented_records(lines, reading)


def array_records(lines: Lines, reading: Reading) -> Iterator[Record]:
    reading.unit = "item"
    text = _Window(lines, reading.limit)
    for item in text.items():
        yield _next_record(text, item, reading)
    if text.peek():
        raise ClientError(f"line {text.line}: text follows the end of the array")


def _line_records(lines: Lines, reading: Reading) -> Iterator[Record]:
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


def _indented_records(lines: Lines, reading: Reading) -> Iterator[Record]:
    """Objects one after another, each on any number of lines."""
    reading.unit = "item"
    text = _Window(lines, reading.limit)
    for item in takewhile(lambda _: text.peek(), count(1)):
        yield _next_record(text, item, reading)


def _wrapped_records(lines: Lines, wanted: str, reading: Reading) -> Iterator[Record]:
    reading.unit = "item"
    text = _Window(lines, reading.limit)
    for path, item in _walk(text):
        if item and path == wanted:
            yield _next_record(text, item, reading)
        else:
            text.value()


def _next_record(text: "_Window", item: int, reading: Reading) -> Record:
    try:
        return item, *_record(text.value(), reading)
    except (ValueError, RecursionError) as error:
        raise reading.fault(item, f"{_problem(error)} (line {text.line})") from None


def _walk(text: "_Window", above: str = "", depth: int = 1) -> Iterator[tuple[str, int]]:
    """Stop before each value in an object, for the caller to read it.

    Gives its path, such as `result.rows`, and its number if it is an item of a list, or else 0.
    """
    for name in text.members():
        path = above + name[:_LONGEST_NAME]
        if text.peek() == "{" and depth < _DEEPEST_WRAPPER:
            yield from _walk(text, f"{path}.", depth + 1)
        elif text.is_at_objects():
            yield from ((path, item) for item in text.items())
        else:
            yield path, 0


class _Outline:
    """The lists of objects in the object that `text` starts with. Making it reads that object."""

    def __init__(self, text: "_Window", reading: Reading) -> None:
        self._reading = reading
        self._has_key = False
        self._empty: list[str] = []
        self._others: dict[str, None] = {}
        self._lists: dict[str, _List] = {}
        try:
            for path, item in _walk(text):
                self._add(path, item, text.value())
        except (ValueError, RecursionError) as error:
            raise ClientError(f"line {text.line}: {_problem(error)}") from None

    def rows(self) -> str | None:
        """The path of the list that holds the rows, or None if the object itself is the row."""
        reading, field = self._reading, self._reading.key_field
        tables = [path for path, found in self._lists.items() if found.has_key]
        if reading.sheet is not None:
            if reading.sheet not in self._lists:
                cause = f"it has no list of objects named {reading.sheet!r}"
                raise ClientError(f"{cause}; it has {_listed(self._lists)}")
            return self._chosen(reading.sheet)
        if len(tables) == 1 and not self._has_key:
            return self._chosen(tables[0])
        if tables:
            itself = ", or put [ and ] around the object to load it as one record" * self._has_key
            raise ClientError(
                f"it is one JSON object, and {field!r} is a field {'of it and ' * self._has_key}"
                f"of the objects in {_listed(tables)}; load those with --sheet {tables[0]}{itself}"
            )
        if self._has_key:
            return None
        if len(self._empty) == 1 and not self._lists:
            cause = f"and its list {self._empty[0]!r} is empty"
        elif self._lists:
            path, found = next(iter(self._lists.items()))
            cause = f"nor have the objects in its list {path!r}, which have {found.fields}"
        else:
            cause = f"nor a list of objects; it has {_listed(self._others)}"
        raise reading.fault(
            1, f"it has no field {field!r}, {cause}; each row must be an object with the key field"
        )

    def _chosen(self, path: str) -> str:
        if self._lists[path].times > 1:
            raise ClientError(f"the field {path!r} is given twice")
        rest = [other for other in {**self._others, **self._lists} if other != path]
        left_out = f"; left out: {_listed(rest)}" if rest else ""
        self._reading.note("wrapper", f"the rows are the objects in {path!r}{left_out}")
        return path

    def _add(self, path: str, item: int, value: Any) -> None:
        names_key = self._reading.names_key
        if item and isinstance(value, dict):
            if path not in self._lists:
                if len(self._lists) >= _MOST_LISTS:
                    return
                self._lists[path] = _List(_listed(value))
            found = self._lists[path]
            found.times += item == 1
            found.has_key = found.has_key or any(map(names_key, value))
        elif not item:
            self._has_key = self._has_key or names_key(path)
            if len(self._others) <= _NAMED:
                self._others[path] = None
                self._empty += [path] * (value == [])


@dataclass
class _List:
    """`fields` are those of its first object, and `times` is how many lists have its path."""

    fields: str
    has_key: bool = False
    times: int = 0


def _listed(names: Iterable[str]) -> str:
    first = list(islice(names, _NAMED + 1))
    shown = ", ".join(repr(name[:40]) for name in first[:_NAMED])
    return (shown or "none") + " and more" * (len(first) > _NAMED)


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

    def is_at_objects(self) -> bool:
        """Whether an array starts here whose first item is an object."""
        if self.peek() != "[":
            return False
        while not (found := _NOT_SPACE.search(self._text, self._at + 1)):
            if len(self._text) - self._at > self._limit or not self._extend():
                return False
        return found[0] == "{"

    def items(self) -> Iterator[int]:
        """Stop before each item of the array that starts here, and give its number."""
        return self._parts("[", "]", "array")

    def members(self) -> Iterator[str]:
        """Stop before each value of the object that starts here, and give its name."""
        for _ in self._parts("{", "}", "object"):
            if self.peek() != '"':
                self._take('"', "object")
            name = self.value()
            self._take(":", "object")
            yield name

    def _parts(self, opening: str, closing: str, kind: str) -> Iterator[int]:
        self._take(opening, kind)
        if self.peek() != closing:
            for number in count(1):
                yield number
                if self.peek() != ",":
                    break
                self._take(",", kind)
        self._take(closing, kind)

    def _take(self, mark: str, kind: str) -> None:
        if (found := self.peek()) != mark:
            cause = f"{found!r} is out of place" if found else "the file ends"
            raise ClientError(f"line {self.line}: {cause} in the JSON {kind}")
        self._at += 1

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _decoder.raw_decode(self._text, self._at)
                # A number may go on beyond the window, even after its `e+`.
                if isinstance(value, msgspec.Raw) and len(self._text) - end <= len("e+"):
                    if (length := end - self._at) > self._limit:
                        raise ValueError(f"a number is over the limit of {self._limit} bytes")
                    if self._extend():
                        continue
                    end = length
                self._at = end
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
        """Drop what has been read, and double the rest, up to about the limit."""
        self._lines_before = self.line - 1
        parts = [self._text[self._at :]]
        wanted = max(_PIECE, min(len(parts[0]), self._limit - len(parts[0])))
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
        key = Number(bytes(key).decode())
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

"""What the user said about a file, and what they must be told about how it was read."""

import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from bbext_client.errors import ClientError

Record = tuple[int, str, bytes]
"""Where it starts in the file, its key and its value."""

_EXCERPT = 60
_LONGEST_NORMALISED = 256
"""Normalising a run of accents takes quadratic time, and nobody types a longer name."""


class Number(str):
    """A key that JSON gives as a number, in its own digits."""

    __slots__ = ()


@dataclass
class Reading:
    """One reading of one file. `limit` bounds a record, in bytes."""

    key_field: str
    limit: int
    encoding: str | None = None
    keep_case: bool = False
    header_line: int | None = None
    unique: bool = False
    prefix: str = ""
    """Goes before each key, and not into the record."""
    sheet: str | None = None
    """A workbook's sheet, or the list in a JSON object, that holds the rows."""
    raw: bool = False
    """Whether cells are as the file stores them, and not as it shows or spaces them."""
    is_table: bool = True
    """If not, the file's keys are exact, and a lone JSON object never wraps the rows."""

    unit: str = field(default="line", init=False)
    """What places in the file are counted in."""
    notes: dict[str, str] = field(default_factory=dict, init=False)
    replaced: int = field(default=0, init=False)
    """How many rows have the key of a later one. Known once all are read."""

    def at(self, number: int) -> str:
        return f"{self.unit} {number}"

    def fault(self, number: int, cause: str) -> ClientError:
        return ClientError(f"{self.at(number)}: {cause}")

    def note(self, topic: str, text: str) -> None:
        """Show a guess. Only the first on each topic is kept."""
        self.notes.setdefault(topic, text)

    def names_key(self, name: str) -> bool:
        return folded(name) == folded(self.key_field)


def tidy(name: str) -> str:
    if len(name) <= _LONGEST_NORMALISED:
        name = unicodedata.normalize("NFC", name)
    return name.replace("\u200b", "").strip()


def folded(name: str) -> str:
    """A name without what people do not mean to tell names apart by: case and spacing."""
    return " ".join(tidy(name).casefold().split())


def repeated(names: Iterable[str]) -> str | None:
    return next((name for name, count in Counter(names).items() if count > 1), None)


def excerpt(cells: Iterable[str]) -> str:
    """The start of a row, to recognise it by."""
    text = ", ".join(cell.strip() for cell in cells if cell.strip())
    return repr(text[:_EXCERPT] + "..." * (len(text) > _EXCERPT))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"

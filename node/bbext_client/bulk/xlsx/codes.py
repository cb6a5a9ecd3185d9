"""Parsing the codes of Excel's number formats (ECMA-376, part 1, 18.8.30 and 18.8.31)."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import NamedTuple

from openpyxl.styles.numbers import BUILTIN_FORMATS

GENERAL = "General"
DIGITS = ("0", "#", "?")

# A file names these by number alone. Where the code follows each reader's settings, one stands
# here that is true in every country: a date in ISO 8601, and an amount with no currency.
BUILT_IN: dict[int, str] = {
    **BUILTIN_FORMATS,
    **dict.fromkeys((5, 6, 42), "#,##0"),
    **dict.fromkeys((7, 8, 44), "#,##0.00"),
    **dict.fromkeys((14, *range(27, 37), *range(50, 59), *range(71, 82)), "yyyy-mm-dd"),
    **dict.fromkeys((32, 33, 75, 76, 78, 80), "hh:mm:ss"),
    **dict.fromkeys((22, 77), "yyyy-mm-dd hh:mm"),
    47: "mm:ss.0",
    79: "[h]:mm:ss",
}

_TOKEN = re.compile(
    r'"(?P<quoted>[^"]*)"|\\(?P<escaped>.)|(?P<padding>[_*].)|\[(?P<bracket>[^\]]*)\]'
    r"|(?P<code>general|am/pm|a/p|e[+-]|y+|m+|d+|h+|s+|[0#?.,%@;/])|(?P<plain>.)",
    re.IGNORECASE | re.DOTALL,
)
_CONDITION = re.compile(r"(<=|>=|<>|<|>|=)\s*(-?\d+(?:\.\d+)?)")
_COMPARE = {"<": operator.lt, ">": operator.gt, "=": operator.eq}
_COMPARE |= {"<=": operator.le, ">=": operator.ge, "<>": operator.ne}
_COLOUR = re.compile(r"black|blue|cyan|green|magenta|red|white|yellow|color ?\d+")
# These follow each reader's settings.
_SYSTEM = {"f800": "yyyy-mm-dd", "x-sysdate": "yyyy-mm-dd", "f400": "hh:mm:ss"}
_SYSTEM["x-systime"] = _SYSTEM["f400"]
# Above its four digits for the language, a locale code names a calendar and a script for digits.
_MORE_THAN_A_LANGUAGE = re.compile(r"0*[1-9a-f][0-9a-f]{4,}|.*,.*")
_GREGORIAN_IN_ASCII = re.compile(r"0*(10)?1[0-9a-f]{4}")
_ENGLISH = re.compile(r"|[0-9a-f]*09|en(-\w+)?")
_MAX_CODE = 255  # Excel's own limit.


class Token(NamedTuple):
    code: str
    """In lower case. Empty for text that stands for itself."""
    text: str


@dataclass
class Section:
    """One of the parts that semicolons divide a code into."""

    tokens: list[Token] = field(default_factory=list)
    condition: tuple[Callable[[Decimal, Decimal], bool], Decimal] | None = None
    english: bool = True
    known: bool = True
    """False if it is not sure what Excel shows, as for other calendars and other digits."""

    @cached_property
    def codes(self) -> list[str]:
        return [token.code for token in self.tokens]

    @cached_property
    def units(self) -> list[str]:
        """What each token counts, if time. An m is a minute, n, after an hour or before an s."""
        codes = self.codes
        units = [c[:2] if c[:1] == "[" else c[:1] * (c[:1] in "ymdhs") for c in codes]
        places = [i for i, unit in enumerate(units) if unit]
        around = ["", *(units[i][-1] for i in places), ""]
        for order, i in enumerate(places):
            if codes[i] in ("m", "mm") and (around[order] == "h" or around[order + 2] == "s"):
                units[i] = "n"
        return units

    @cached_property
    def is_moment(self) -> bool:
        """Whether it shows a date, a time or a duration. `0.0 m` has letters, and does not."""
        marks = "".join(
            unit[-1:] or code[:1] for unit, code in zip(self.units, self.codes, strict=True)
        )
        return any(self.units) and not re.search(r"[0#?%ge]", re.sub(r"s[.,]?0+", "", marks))


@lru_cache(maxsize=1024)
def sections_of(code: str) -> list[Section]:
    if code.lower() in ("standard", "estándar"):  # What some programs write for General.
        code = GENERAL
    sections = [Section()]
    for match in _TOKEN.finditer(code, 0, _MAX_CODE):
        kind, section = match.lastgroup or "", sections[-1]
        text = match[kind]
        lower = text.lower()
        if kind == "code" and text == ";":
            sections.append(Section())
        elif kind == "code":
            section.tokens.append(Token(lower, text))
        elif kind == "plain" and lower in 'beg"[':
            # The years and eras of other calendars, or a code that is cut short.
            section.tokens.append(Token("y" * (lower in "be"), text))
            section.known = False
        elif kind in ("quoted", "escaped", "plain"):
            section.tokens.append(Token("", text))
        elif kind == "padding" or _COLOUR.fullmatch(lower):
            continue
        elif re.fullmatch(r"h+|m+|s+", lower):
            section.tokens.append(Token(f"[{lower}", text))
        elif condition := _CONDITION.fullmatch(text):
            section.condition = (_COMPARE[condition[1]], Decimal(condition[2]))
        elif text.startswith("$"):
            currency, _, locale = text[1:].partition("-")
            locale = locale.lower()
            if locale in _SYSTEM:
                return sections_of(_SYSTEM[locale])
            if _MORE_THAN_A_LANGUAGE.fullmatch(locale):
                section.known &= bool(_GREGORIAN_IN_ASCII.fullmatch(locale))
            section.tokens.append(Token("", currency))
            section.english = bool(_ENGLISH.fullmatch(locale))
        else:
            section.known = False
    for section in sections:
        section.known &= len(code) <= _MAX_CODE
    return sections

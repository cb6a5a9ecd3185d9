"""A cell's value as text: what an English Excel shows, unless that would lose part of the value.

A number that its format rounds keeps the format, with all its decimals. Where a format hides
more, or it is not sure what Excel shows, the value stands without it. Padding is dropped.
"""

import operator
import re
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import NamedTuple

from bbext_client.bulk.xlsx.codes import DIGITS, GENERAL, Section, sections_of
from bbext_client.bulk.xlsx.moments import day_order, show_moment, whole_moment

_FIGURES = re.compile(r"[\d.,]")
_LETTER = re.compile(r"[^\W\d]")
_MAX_TEXT = 32_767  # Excel's own limit.
_EXCEL = Context(prec=15, rounding=ROUND_HALF_UP)
_WIDE = Context(prec=2000, rounding=ROUND_HALF_UP)


class Shown(NamedTuple):
    text: str
    as_in_sheet: bool = True
    order: str | None = None
    """That of year, month and day, if the text could be taken for another date."""


def show_text(text: str, code: str) -> str:
    if "@" not in code or code == "@":
        return text
    section = sections_of(code)[-1]
    copies = section.codes.count("@")
    if not (section.known and copies) or (copies - 1) * len(text) > _MAX_TEXT:
        return text
    return "".join(text if token.code == "@" else token.text for token in section.tokens)


def show_number(number: Decimal, code: str, since_1904: bool) -> Shown:
    held = _held(number)
    if code == GENERAL:
        return Shown(_plain(held))
    section, signed = _section_for(held, sections_of(code))
    if section and section.known and section.is_moment:
        if text := show_moment(held, section, since_1904):
            return Shown(text, order=day_order(held, section, since_1904))
    elif section and (shown := _unsigned(held.copy_abs(), section, sections_of(code))):
        if held >= 0:
            return shown
        if signed:
            return shown._replace(text="-" + shown.text)
        text, positive = shown.text, show_number(held.copy_abs(), code, since_1904).text
        if text and _FIGURES.sub("", text) == _FIGURES.sub("", positive):
            return Shown("-" + text, as_in_sheet=False)  # At most a colour shows the sign.
        return shown
    return Shown(whole_number(number, code, since_1904), as_in_sheet=False)


def whole_number(number: Decimal, code: str, since_1904: bool, *, raw: bool = False) -> str:
    """The value without its format. If `raw`, with all its digits, and moments in ISO 8601."""
    held, sections = _held(number), sections_of(code)
    section = _section_for(held, sections)[0] or sections[0]
    if section.is_moment and (text := whole_moment(held, section, since_1904, iso=raw)):
        return text
    return _plain(_shortest(number) if raw else held)


def _held(number: Decimal) -> Decimal:
    """The number to Excel's 15 digits, past which arithmetic leaves noise. An integer stays."""
    exact = _shortest(number)
    return exact if exact == exact.to_integral_value() else _EXCEL.plus(number)


def _shortest(number: Decimal) -> Decimal:
    """The fewest digits that give the same double. Some programs write longer integers in full."""
    return number if number.as_tuple().exponent == 0 else Decimal(repr(float(number)))


def _plain(number: Decimal) -> str:
    return f"{_WIDE.normalize(number):f}" if number else "0"


def _section_for(number: Decimal, sections: list[Section]) -> tuple[Section | None, bool]:
    """The section that shows this number, if sure, and whether a minus must be added to it."""
    if len(sections) > 1 and "@" in sections[-1].codes:
        sections = sections[:-1]
    if any(section.condition for section in sections):
        # Excel's rule for the sign under a condition is not in the standard.
        if number < 0 or not sections[0].condition:
            return None, False
        for section in sections:
            test = section.condition
            if test is None and section is sections[1] and len(sections) > 2:
                continue
            if test is None or test[0](number, test[1]):
                return section, False
        return None, False
    if number < 0 and len(sections) > 1:
        return sections[1], False
    return sections[2 if not number and len(sections) > 2 else 0], True


def _unsigned(number: Decimal, section: Section, sections: list[Section]) -> Shown | None:
    """A number that is not negative in this one of the `sections`, unless that hides it."""
    codes = section.codes
    if not section.known or any(section.units):
        return None
    if "general" in codes or "@" in codes:
        parts = (_plain(number) if c in ("general", "@") else text for c, text in section.tokens)
        return Shown("".join(parts).strip())
    if any(code in DIGITS for code in codes):
        shown = _figure(number, section)
    else:
        # Words, or a dash, tell the value only if they stand for no other.
        alone = section.condition[0] is operator.eq if section.condition else not number
        words = [_words(other) for other in sections]
        alone &= words.count(_words(section)) == 1 < len(sections)
        shown = Shown(_words(section)) if alone else None
    return shown if shown and shown.text else None


def _words(section: Section) -> str:
    return "".join(token.text for token in section.tokens).strip()


def _figure(number: Decimal, section: Section) -> Shown | None:
    """The number in the section's places for digits, with more decimals if it needs them."""
    codes, texts = section.codes, [token.text for token in section.tokens]
    end = next((i for i, code in enumerate(codes) if code in ("e+", "e-")), len(codes))
    point = codes.index(".") if "." in codes[:end] else end
    whole = [i for i in range(point) if codes[i] in DIGITS]
    fraction = [i for i in range(point, end) if codes[i] in DIGITS]
    if "/" in codes or codes.count(".") > 1 or not (places := whole + fraction):
        return None
    commas = [i for i in range(places[0], end) if codes[i] == ","]
    grouping = [i for i in commas if whole and i < whole[-1]]
    thousands = [i for i in commas if i not in grouping and not point < i < places[-1]]
    for i in commas:
        texts[i] = ""
    if thousands and not _LETTER.search("".join(texts[places[-1] :])):
        return None  # No unit, such as K, says that it is scaled.
    number = number.scaleb(2 * codes.count("%") - 3 * len(thousands), _WIDE)
    if end < len(codes):
        exponent = [i for i in range(end, len(codes)) if codes[i] in DIGITS]
        if len(whole) != 1 or not exponent:
            return None
        power = number.adjusted() if number else 0
        number = number.scaleb(-power, _WIDE)
        texts[end] = texts[end][0] + ("-" if power < 0 else "+" * (codes[end] == "e+"))
        _fill(texts, exponent, str(abs(power)), grouped=False)
    before, _, after = _plain(number).partition(".")
    if whole:
        _fill(texts, whole, before.lstrip("0"), grouped=bool(grouping))
    else:
        texts[point] = before.lstrip("0") + "."
    for place, i in enumerate(fraction):
        texts[i] = after[place : place + 1] or "0" * (codes[i] == "0")
    if more := after[len(fraction) :]:
        if "" in codes[places[0] : places[-1]]:
            return None  # Decimals have no place in a pattern such as 000-0000.
        texts[max(places[-1], point) if point < end else places[-1]] += "." * (point == end) + more
    text = "".join(texts).strip()
    if text.startswith("-") and places[0] == 0:
        return None  # A short number in a pattern such as ###-#### would look negative.
    return Shown(text, as_in_sheet=not more)


def _fill(texts: list[str], places: list[int], digits: str, *, grouped: bool) -> None:
    """Put digits in their places from the right. The first place takes all that are left."""
    shown = 0
    for i in reversed(places):
        cut = 0 if i == places[0] else -1
        digits, own = digits[:cut], digits[cut:] or "0" * (texts[i] == "0")
        texts[i] = ""
        for digit in reversed(own):
            texts[i] = digit + "," * (grouped and shown > 0 and shown % 3 == 0) + texts[i]
            shown += 1

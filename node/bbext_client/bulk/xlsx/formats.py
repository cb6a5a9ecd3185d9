"""Excel's number formats (ECMA-376, part 1, 18.8.31), as an English Excel shows them.

What is not known for sure is `Unsupported`, never approximated. Padding is dropped.
"""

import operator
import re
from datetime import date, timedelta
from decimal import ROUND_HALF_UP, Context, Decimal
from functools import lru_cache
from typing import NamedTuple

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
_FIGURES = re.compile(r"[\d.,]")
_ENGLISH = re.compile(r"|[0-9a-f]*09|en(-\w+)?")
_MONTHS = "January February March April May June July August September October November December"
_DAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
# An elapsed time, such as [h], takes in all larger units. A minute is n.
_ELAPSED = {"[h": "ymdh", "[m": "ymdhn", "[s": "ymdhns"}
_DIGITS = ("0", "#", "?")
_MAX_CODE = 255
_DAY = 86400
_LAST_DAY, _LAST_DAY_1904 = 2_958_465, 2_957_003
_EXCEL = Context(prec=15, rounding=ROUND_HALF_UP)
_WIDE = Context(prec=2000, rounding=ROUND_HALF_UP)


class Unsupported(Exception):
    pass


class _Token(NamedTuple):
    code: str
    """In lower case. Empty for text that stands for itself."""
    text: str


class _Section(NamedTuple):
    tokens: list[_Token]
    condition: tuple[str, Decimal] | None
    locale: str

    @property
    def codes(self) -> list[str]:
        return [token.code for token in self.tokens]


def raw_code(code: str | int) -> str | int:
    """The format that shows the stored value of a cell with this one."""
    if isinstance(code, int):
        return code
    try:
        units = set(_units(_sections(code)[0].codes))
    except Unsupported:
        return code
    return 'yyyy-mm-dd"T"hh:mm:ss' if units & set("ymd") else "General"


def show_text(text: str, code: str) -> str:
    if "@" not in code or code == "@":
        return text
    section = _sections(code)[-1]
    if "@" not in section.codes:
        return text
    return "".join(text if token.code == "@" else token.text for token in section.tokens)


def show_number(number: Decimal, code: str, since_1904: bool) -> tuple[str, bool]:
    """The text, and whether it shows the whole value."""
    # A sheet holds doubles, and shows 15 digits of one. Other programs write longer integers.
    if number.as_tuple().exponent != 0:
        number = _EXCEL.plus(number)
    section, signed = _section_for(number, _sections(code))
    codes = section.codes
    if any(code[:1] in ("y", "m", "d", "h", "s", "[", "a") for code in codes):
        return _moment(number, section, since_1904)
    if "general" in codes or "@" in codes:
        plain = f"{_WIDE.normalize(number.copy_abs()):f}"
        parts = (
            plain if token.code in ("general", "@") else token.text for token in section.tokens
        )
        text, exact, is_zero = "".join(parts), True, not number
    else:
        text, exact, is_zero = _figure(number.copy_abs(), section.tokens)
    text = text.strip()
    if number >= 0 or is_zero:
        return text, exact
    if signed:
        return "-" + text, exact
    positive, _ = show_number(number.copy_abs(), code, since_1904)
    if text and _FIGURES.sub("", text) == _FIGURES.sub("", positive):
        raise Unsupported  # At most a colour shows the sign, and text has none.
    return text, exact


@lru_cache(maxsize=1024)
def _sections(code: str) -> list[_Section]:
    if len(code) > _MAX_CODE:
        raise Unsupported
    sections = [_Section([], None, "")]
    for match in _TOKEN.finditer(code):
        kind, tokens = match.lastgroup or "", sections[-1].tokens
        text = match[kind]
        if kind == "code" and text == ";":
            sections.append(_Section([], None, ""))
        elif kind == "code":
            tokens.append(_Token(text.lower(), text))
        elif kind == "plain" and text in 'bBeEgG"[':
            raise Unsupported  # Years of other calendars, or a code that is cut short.
        elif kind in ("quoted", "escaped", "plain"):
            tokens.append(_Token("", text))
        elif kind == "padding" or _COLOUR.fullmatch(text.lower()):
            continue
        elif re.fullmatch(r"h+|m+|s+", text.lower()):
            tokens.append(_Token(f"[{text.lower()}", text))
        elif condition := _CONDITION.fullmatch(text):
            sections[-1] = sections[-1]._replace(condition=(condition[1], Decimal(condition[2])))
        elif text.startswith("$"):
            currency, _, locale = text[1:].partition("-")
            locale = locale.lower()
            if locale in _SYSTEM:
                return _sections(_SYSTEM[locale])
            if _MORE_THAN_A_LANGUAGE.fullmatch(locale) and not _GREGORIAN_IN_ASCII.fullmatch(
                locale
            ):
                raise Unsupported
            tokens.append(_Token("", currency))
            sections[-1] = sections[-1]._replace(locale=locale)
        else:
            raise Unsupported
    return sections


def _section_for(number: Decimal, sections: list[_Section]) -> tuple[_Section, bool]:
    """The section that shows this number, and whether a minus sign must be added to it."""
    if len(sections) > 1 and "@" in sections[-1].codes:
        sections = sections[:-1]
    if any(section.condition for section in sections):
        # Excel's rule for the sign under a condition is not in the standard.
        if number < 0 or not sections[0].condition:
            raise Unsupported
        for section in sections:
            test = section.condition
            if test is None and section is sections[1] and len(sections) > 2:
                continue
            if test is None or _COMPARE[test[0]](number, test[1]):
                return section, False
        raise Unsupported
    if number < 0 and len(sections) > 1:
        return sections[1], False
    return sections[2 if not number and len(sections) > 2 else 0], True


def _figure(number: Decimal, tokens: list[_Token]) -> tuple[str, bool, bool]:
    """The text, whether it is exact, and whether it shows zero."""
    codes = [token.code for token in tokens]
    if not any(code in _DIGITS for code in codes):
        return "".join(token.text for token in tokens), not number, not number
    if "/" in codes or codes.count(".") > 1:
        raise Unsupported
    end = next((i for i, code in enumerate(codes) if code in ("e+", "e-")), len(codes))
    point = codes.index(".") if "." in codes[:end] else end
    whole = [i for i in range(point) if codes[i] in _DIGITS]
    fraction = [i for i in range(point, end) if codes[i] in _DIGITS]
    texts = [token.text for token in tokens]
    grouped, scale = False, 2 * codes.count("%")
    for i in range(end):
        if codes[i] == "," and any(code in _DIGITS for code in codes[:i]):
            texts[i] = ""
            if whole and i < whole[-1]:
                grouped = True
            elif not (fraction and point < i < fraction[-1]):
                scale -= 3
    number = number.scaleb(scale, _WIDE)
    step = Decimal(1).scaleb(-len(fraction))
    if end < len(codes):
        if len(whole) != 1:
            raise Unsupported
        power = Context(len(fraction) + 1, ROUND_HALF_UP).plus(number).adjusted() if number else 0
        number = number.scaleb(-power, _WIDE)
        texts[end] = texts[end][0] + ("-" if power < 0 else "+" * (codes[end] == "e+"))
        places = [i for i in range(end, len(codes)) if codes[i] in _DIGITS]
        _fill(texts, places, str(abs(power)), grouped=False)
    rounded = _WIDE.quantize(number, step)
    before, _, after = f"{rounded:f}".partition(".")
    if whole:
        _fill(texts, whole, before.lstrip("0"), grouped=grouped)
    else:
        texts[point] = before.lstrip("0") + "."
    for place, i in enumerate(fraction):
        texts[i] = after[place] if codes[i] == "0" or after[place:].strip("0") else ""
    return "".join(texts), rounded == number, not rounded


def _fill(texts: list[str], places: list[int], digits: str, *, grouped: bool) -> None:
    """Put digits in their places from the right. The first place takes all that are left."""
    if not places:
        raise Unsupported
    shown = 0
    for i in reversed(places):
        cut = 0 if i == places[0] else -1
        digits, own = digits[:cut], digits[cut:] or "0" * (texts[i] == "0")
        texts[i] = ""
        for digit in reversed(own):
            texts[i] = digit + "," * (grouped and shown > 0 and shown % 3 == 0) + texts[i]
            shown += 1


def _moment(number: Decimal, section: _Section, since_1904: bool) -> tuple[str, bool]:
    codes = section.codes
    in_range = 0 <= number < (_LAST_DAY_1904 if since_1904 else _LAST_DAY) + Decimal("0.99999")
    if not in_range or any(code in ("#", "?", "%", "general", "e+", "e-") for code in codes):
        raise Unsupported
    decimals = codes.count("0")
    ticks = int(_WIDE.to_integral_value(_WIDE.multiply(number, _DAY * 10**decimals)))
    elapsed, rest = divmod(ticks, 10**decimals)
    days, seconds = divmod(elapsed, _DAY)
    fraction = iter(f"{rest:0{decimals}}")
    twelve_hours = "am/pm" in codes or "a/p" in codes
    hour = seconds // 3600
    clock = {"h": (hour + 11) % 12 + 1 if twelve_hours else hour, "s": seconds % 60}
    clock |= {"n": seconds // 60 % 60, "[h": elapsed // 3600, "[m": elapsed // 60, "[s": elapsed}
    units, texts = _units(codes), []
    for (code, text), unit in zip(section.tokens, units, strict=True):
        named = code[:1] == "a" or (unit in ("m", "d") and len(code) > 2)
        if named and not _ENGLISH.fullmatch(section.locale):
            raise Unsupported
        if unit in clock:
            text = str(clock[unit]).zfill(min(len(text), 2))
        elif unit:
            text = _date_part(_date(days, since_1904), code)
        elif code[:1] == "a":
            text = (text if code == "a/p" else "AM/PM").split("/")[hour >= 12]
        elif code == "0":
            text = next(fraction)
        texts.append(text)
    # A weekday's name does not tell the day of the month.
    telling = [unit for unit, code in zip(units, codes, strict=True) if code[:3] != "ddd"]
    return "".join(texts).strip(), _shows_all(telling, days, seconds)


def _shows_all(units: list[str], days: int, seconds: int) -> bool:
    """Whether the format has a unit for each part of the moment that is not zero."""
    shown = set("".join(_ELAPSED.get(unit, unit) for unit in units))
    parts = {"ymd": days, "h": seconds // 3600, "n": seconds // 60 % 60, "s": seconds % 60}
    return all(shown >= set(needed) for needed, amount in parts.items() if amount)


def _units(codes: list[str]) -> list[str]:
    """What each code counts. An m is a minute, n, after an hour or before a second."""
    units = [code[:2] if code[:1] == "[" else code[:1] * (code[:1] in "ymdhs") for code in codes]
    places = [i for i, unit in enumerate(units) if unit]
    around = ["", *(units[i][-1] for i in places), ""]
    for order, i in enumerate(places):
        if codes[i] in ("m", "mm") and (around[order] == "h" or around[order + 2] == "s"):
            units[i] = "n"
    return units


def _date(days: int, since_1904: bool) -> date:
    # Excel counts a 29 February 1900 that never was, so its earlier dates are in doubt.
    if days < 61 and not since_1904:
        raise Unsupported
    return (date(1904, 1, 1) if since_1904 else date(1899, 12, 30)) + timedelta(days)


def _date_part(day: date, code: str) -> str:
    length = len(code)
    if code[0] == "y":
        return str(day.year)[-2 if length <= 2 else 0 :]
    if length <= 2:
        return str(day.month if code[0] == "m" else day.day).zfill(length)
    if code[0] == "d":
        return _DAYS.split()[day.weekday()][: 3 if length == 3 else None]
    return _MONTHS.split()[day.month - 1][: {3: 3, 5: 1}.get(length)]

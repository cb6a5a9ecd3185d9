"""Dates, times and durations, which a sheet stores as numbers of days."""

from datetime import date, timedelta
from decimal import ROUND_HALF_UP, Decimal

from bbext_client.bulk.xlsx.codes import Section

_MONTHS = "January February March April May June July August September October November December"
_DAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
# An elapsed time, such as [h], takes in all larger units. A minute is n.
_ELAPSED = {"[h": "ymdh", "[m": "ymdhn", "[s": "ymdhns"}
_DAY = 86400
# In seconds. It is under Excel's finest unit, and over the error of a day cut to 8 decimals.
_NOISE = Decimal("0.0009")
_LAST_DAY, _LAST_DAY_1904 = 2_958_465, 2_957_003
_FALSE_LEAP_DAY = 60  # Excel counts a 29 February 1900 that never was.
# Under a format with no month or year, fewer days than these are a duration, not a day in 1900.
_LONGEST_DURATION = 366


def show_moment(number: Decimal, section: Section, since_1904: bool) -> str | None:
    """The text that an English Excel shows, if that tells the moment to the millisecond."""
    codes, units = section.codes, section.units
    decimals = codes.count("0")
    ticks = _ticks(number, decimals)
    elapsed, rest = divmod(ticks, 10**decimals)
    days, seconds = divmod(elapsed, _DAY)
    is_rounded = abs(number * _DAY - Decimal(ticks).scaleb(-decimals)) > _NOISE
    if number < 0 or is_rounded or not _shows_all(section, days, seconds):
        return None
    day, fraction = _date(days, since_1904), iter(f"{rest:0{decimals}}")
    twelve_hours = "am/pm" in codes or "a/p" in codes
    hour = seconds // 3600
    clock = {"h": (hour + 11) % 12 + 1 if twelve_hours else hour, "s": seconds % 60}
    clock |= {"n": seconds // 60 % 60, "[h": elapsed // 3600, "[m": elapsed // 60, "[s": elapsed}
    texts = []
    for (code, text), unit in zip(section.tokens, units, strict=True):
        named = code[:1] == "a" or (unit in ("m", "d") and len(code) > 2)
        if named and not section.english:
            return None
        if unit in clock:
            text = str(clock[unit]).zfill(min(len(text), 2))
        elif unit:
            if day is None:
                return None
            text = _date_part(day, code)
        elif code[:1] == "a":
            text = (text if code == "a/p" else "AM/PM").split("/")[hour >= 12]
        elif code == "0":
            text = next(fraction)
        texts.append(text)
    return "".join(texts).strip()


def whole_moment(number: Decimal, section: Section, since_1904: bool, *, iso: bool) -> str | None:
    """The moment as `2024-01-02 18:30:00` or `36:00:00`, or strictly in ISO 8601.

    The format only tells a date from a duration. None is for a day that no calendar has.
    """
    units = set(section.units)
    elapsed, millis = divmod(_ticks(abs(number), 3), 1000)
    days, seconds = divmod(elapsed, _DAY)
    minute, second = seconds // 60 % 60, f"{seconds % 60:02}" + f".{millis:03}" * bool(millis)
    time = f"{seconds // 3600:02}:{minute:02}:{second}"
    counts_up, dated = bool(units & _ELAPSED.keys()), bool(units & {"y", "m"})
    if counts_up or (not dated and days < _LONGEST_DURATION):
        sign, hours = "-" * (number < 0), elapsed // 3600
        if not (counts_up or days or sign):
            return time
        return f"{sign}PT{hours}H{minute:02}M{second}S" if iso else f"{sign}{hours}:{time[3:]}"
    if number < 0:
        return None
    if (day := _date(days, since_1904)) is None:
        return time if number and not days else None
    if seconds or millis or "h" in units:
        return f"{day}{'T' if iso else ' '}{time}"
    return str(day)


def day_order(number: Decimal, section: Section, since_1904: bool) -> str | None:
    """The order of year, month and day, if the date would be another with the last two swapped."""
    pairs = zip(section.units, section.codes, strict=True)
    order = "".join(u for u, code in pairs if u == "y" or (u in ("m", "d") and len(code) <= 2))
    day = _date(_ticks(number, 3) // (1000 * _DAY), since_1904)
    return order if len(order) == 3 and day and day.month != day.day <= 12 else None


def _ticks(number: Decimal, decimals: int) -> int:
    return int((number * _DAY).scaleb(decimals).to_integral_value(ROUND_HALF_UP))


def _shows_all(section: Section, days: int, seconds: int) -> bool:
    """Whether the format has a unit for each part of the moment that is not zero."""
    shown = set()
    for unit, code in zip(section.units, section.codes, strict=True):
        # Two digits do not tell the year, a weekday the day, or an initial the month.
        if code not in ("y", "yy", "mmmmm") and code[:3] != "ddd":
            shown |= set(_ELAPSED.get(unit, unit))
    dated = days or {"y", "m", "d"} & set(section.units)
    parts = {"ymd": dated, "h": seconds // 3600, "n": seconds // 60 % 60, "s": seconds % 60}
    return all(shown >= set(needed) for needed, amount in parts.items() if amount)


def _date(days: int, since_1904: bool) -> date | None:
    if since_1904:
        return date(1904, 1, 1) + timedelta(days) if 0 <= days <= _LAST_DAY_1904 else None
    if not 0 < days <= _LAST_DAY or days == _FALSE_LEAP_DAY:
        return None
    return date(1899, 12, 30) + timedelta(days + (days < _FALSE_LEAP_DAY))


def _date_part(day: date, code: str) -> str:
    length = len(code)
    if code[0] == "y":
        return str(day.year)[-2 if length <= 2 else 0 :]
    if length <= 2:
        return str(day.month if code[0] == "m" else day.day).zfill(length)
    if code[0] == "d":
        return _DAYS.split()[day.weekday()][: 3 if length == 3 else None]
    return _MONTHS.split()[day.month - 1][: {3: 3, 5: 1}.get(length)]

"""Times as nanoseconds since 1970, in protobuf and in RFC 3339."""

import re
from datetime import UTC, datetime, timedelta

from bbext_comet.schema import Message, pb

SECOND = 10**9
NEVER = -62_135_596_800 * SECOND
"""Go's zero time, the start of the year 1."""
END = 253_402_300_800 * SECOND
"""The start of the year 10000, which neither protobuf nor RFC 3339 can hold."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_RFC_3339 = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d+))?(Z|[+-]\d\d:\d\d)", re.ASCII)


def to_message(nanos: int) -> Message:
    return pb.Time(seconds=nanos // SECOND, nanos=nanos % SECOND)


def of_message(time: Message) -> int:
    return int(time.seconds * SECOND + time.nanos)


def to_text(nanos: int) -> str:
    moment = _EPOCH + timedelta(seconds=nanos // SECOND)
    fraction = f".{nanos % SECOND:09}".rstrip("0").rstrip(".")
    return f"{moment.replace(tzinfo=None).isoformat()}{fraction}Z"


def of_text(text: str) -> int:
    if not (found := _RFC_3339.fullmatch(text)):
        raise ValueError(f"{text!r} is not a time such as 2030-01-31T12:00:00Z")
    seconds = (datetime.fromisoformat(found[1] + found[3]) - _EPOCH) // timedelta(seconds=1)
    return seconds * SECOND + int((found[2] or "")[:9].ljust(9, "0"))

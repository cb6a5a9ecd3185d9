"""CometBFT's language for choosing events: conditions on attributes, joined by AND."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from bbext_comet import times

MAX_LENGTH = 512

_CONDITION = re.compile(
    r"""\s*(?P<name>\w[\w.-]*)(?:
        \s+(?P<exists>EXISTS)
        | \s+CONTAINS\s*'(?P<part>[^']*)'
        | \s*=\s*'(?P<text>[^']*)'
        | \s*(?P<order><=|>=|<|>|=)\s*(?:
            (?P<number>[0-9]+(?:\.[0-9]*)?) | DATE\ (?P<date>\S+) | TIME\ (?P<time>\S+)
        )
    )\s*""",
    re.VERBOSE,
)
_AND = re.compile(r"AND\s")
_LEADING_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]{1,4}\Z)?")
_ORDERS = {
    "=": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def _number(value: str) -> Decimal:
    """An amount such as `8atom` counts as its number. A query's own numbers have no sign."""
    if not (found := _LEADING_NUMBER.match(value)):
        raise ValueError("it is no number")
    return Decimal(found[0])


_READERS: dict[str, Callable[[str], Any]] = {
    "number": _number,
    "date": lambda value: times.of_text(f"{value}T00:00:00Z"),
    "time": times.of_text,
}


class Condition(NamedTuple):
    """`kind` is `exists`, `part` or `text`; or `number`, `date` or `time`, with an `order`."""

    name: str
    kind: str
    operand: Any = None
    order: str = "="

    def holds(self, value: str) -> bool:
        if self.kind == "text":
            return bool(value == self.operand)
        if self.kind in ("exists", "part"):
            return self.kind == "exists" or self.operand in value
        try:
            return bool(_ORDERS[self.order](_READERS[self.kind](value), self.operand))
        except ValueError:
            return False


Query = tuple[Condition, ...]


def parse(text: str) -> Query:
    """Raises ValueError."""
    conditions, at = [], 0
    while found := _CONDITION.match(text, at):
        conditions.append(_condition(found))
        if (at := found.end()) == len(text):
            return tuple(conditions)
        if not (joint := _AND.match(text, at)):
            raise ValueError(f"offset {at}: wanted AND, or the end of the query")
        at = joint.end()
    raise ValueError(f"offset {at}: wanted a condition such as tx.height > 5 or a.b = 'text'")


def matches(query: Query, events: Mapping[str, Sequence[str]]) -> bool:
    """`events` has the values of each `type.key`. EXISTS may also name a type alone."""
    return all(
        any(map(c.holds, events.get(c.name, ())))
        or (c.kind == "exists" and any(name.startswith(f"{c.name}.") for name in events))
        for c in query
    )


def _condition(found: re.Match[str]) -> Condition:
    kind = str(found.lastgroup)
    if kind not in _READERS:
        return Condition(found["name"], kind, None if kind == "exists" else found[kind])
    try:
        return Condition(found["name"], kind, _READERS[kind](found[kind]), found["order"])
    except ValueError:
        raise ValueError(f"offset {found.start(kind)}: this is no valid {kind}") from None

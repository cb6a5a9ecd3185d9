"""Searching the index. It runs in a thread, with a connection of its own and a limit on time.

Conditions on one type of event must hold in one event, so `transfer.sender = 'a' AND
transfer.recipient = 'b'` finds only what a has sent to b.
"""

import sqlite3
import time
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from bbext_comet.index import VALUE_BYTES
from bbext_comet.query import Condition, Query
from bbext_comet.schema import pb, text
from bbext_storage.database import sqlite_errors

SECONDS = 10

_STEPS_PER_LOOK = 100_000


class Subject(NamedTuple):
    """What is searched: a table, its key, the message in its `result`, and the built-in names."""

    table: str
    key: str
    result: Any
    height: str
    event: str


TXS = Subject("txs", "serial", pb.Result, "tx.height", "Tx")
BLOCKS = Subject("blocks", "height", pb.ResponseFinalizeBlock, "block.height", "NewBlock")


def search(
    path: Path, subject: Subject, query: Query, last_height: int, descending: bool, page: range
) -> tuple[int, list[int]]:
    """How many match, and the keys at the places `page`. Raises `Interrupted` if it takes long."""
    deadline = time.monotonic() + SECONDS

    def holds(number: int, value: bytes | int) -> bool:
        return query[number].holds(str(value) if isinstance(value, int) else text(value))

    def holds_uncut(number: int, result: bytes, place: int) -> bool:
        event, name = subject.result.FromString(result).events[place], query[number].name.encode()
        named = (a for a in event.attributes if a.index and event.type + b"." + a.key == name)
        return any(holds(number, attribute.value) for attribute in named)

    arguments: dict[str, object] = {"last": last_height}
    rest = f"FROM {subject.table} WHERE {' AND '.join(_clauses(subject, query, arguments))}"
    order = f"ORDER BY {subject.key} {'DESC' if descending else 'ASC'}"
    with sqlite_errors(path), closing(sqlite3.connect(path)) as connection:
        connection.set_progress_handler(lambda: time.monotonic() > deadline, _STEPS_PER_LOOK)
        connection.create_function("holds", 2, holds)
        connection.create_function("holds_uncut", 3, holds_uncut)
        sql = f"SELECT {subject.key} {rest} {order} LIMIT {len(page)} OFFSET {page.start}"
        keys = [key for (key,) in connection.execute(sql, arguments)]
        if len(keys) < len(page) and (keys or not page.start):
            return page.start + len(keys), keys
        return connection.execute(f"SELECT count(*) {rest}", arguments).fetchone()[0], keys


def _clauses(subject: Subject, query: Query, arguments: dict[str, object]) -> list[str]:
    clauses = ["+height <= :last"]
    by_type: defaultdict[str, list[str]] = defaultdict(list)
    for number, condition in enumerate(query):
        if condition.name == "tm.event":
            clauses.append(str(condition.holds(subject.event)))
        elif condition.name == subject.height:
            plain = condition.kind == "number" or str(condition.operand).isdecimal()
            if plain and condition.kind != "part" and str(condition.operand).isascii():
                clauses.append(f"height {condition.order} {condition.operand}")
            else:
                clauses.append(f"holds({number}, height)")
        else:
            arguments[f"name{number}"] = condition.name.encode()
            arguments[f"text{number}"] = str(condition.operand).encode()
            select = f"SELECT owner, event FROM {subject.table}_events WHERE name = :name{number}"
            by_type[condition.name.rpartition(".")[0]].append(
                f"{select} AND {_test(subject, number, condition)}"
            )
    for selects in by_type.values():
        clauses.append(f"{subject.key} IN (SELECT owner FROM ({' INTERSECT '.join(selects)}))")
    return clauses


def _test(subject: Subject, number: int, condition: Condition) -> str:
    if condition.kind == "text":
        return f"value = :text{number}"
    if condition.kind == "part":
        result = f"(SELECT result FROM {subject.table} WHERE {subject.key} = owner)"
        uncut = f"length(value) = {VALUE_BYTES} AND holds_uncut({number}, {result}, event)"
        return f"(instr(value, :text{number}) OR {uncut})"
    return "1" if condition.kind == "exists" else f"holds({number}, value)"

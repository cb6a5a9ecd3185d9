"""Stored blocks, transactions and results as JSON. Whatever may be long is read as it is sent."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from typing import Any

from bbext_comet.history import History
from bbext_comet.index import SLICE_BYTES, BlockRow, TxRow
from bbext_comet.rpc import lazy, views
from bbext_comet.rpc.lazy import Lazy
from bbext_comet.rpc.views import Json
from bbext_comet.schema import Message, pb


def header(row: BlockRow) -> Json:
    return views.header(pb.Header.FromString(row.header))


def block(history: History, height: int) -> Json:
    row, note = history.row(height), history.note(height)
    last_commit = history.commit(height - 1, note.plan.last_commit)
    txs = lazy.array(lambda: map(partial(_txs, history), history.index.txs(row)))
    return {
        "block_id": views.block_id(note.block_id.to_message()),
        "block": views.block(pb.Header.FromString(row.header), txs, last_commit),
    }


def tx(history: History, row: TxRow) -> bytes | Lazy:
    return _txs(history, [row])[0]


def result(history: History, row: TxRow, *, brief: bool = False) -> Json | Lazy:
    return with_events(history, row, partial(views.result, brief=brief), "events", brief=brief)


def results(history: History, row: BlockRow) -> Lazy | None:
    """Of the block's transactions, or None if it has none."""

    def slices() -> Iterator[list[Any]]:
        return ([result(history, tx) for tx in rows] for rows in history.index.txs(row))

    return lazy.array(slices) if row.tx_count else None


def with_events(
    history: History,
    row: BlockRow | TxRow,
    view: Callable[[Message], Json],
    name: str,
    *,
    brief: bool,
) -> Json | Lazy:
    """The `view` of a row's result, which shows its events as the field `name`."""
    if row.result is not None:
        return view(next(history.index.fragments(row)))

    def make() -> Iterator[bytes]:
        rest, has_events = None, False
        for fragment in history.index.fragments(row):
            if fragment.events:
                yield b"," if has_events else b'{"%b":[' % name.encode()
                has_events = True
                yield from lazy.encode(views.events(fragment.events, brief=brief), bare=True)
                fragment.ClearField("events")
            if rest is None:
                rest = type(fragment)()
            rest.MergeFrom(fragment)
        others = view(rest)
        if has_events:
            others.pop(name, None)
            yield b"]," if others else b"]"
        yield from lazy.encode(others, bare=has_events)
        yield b"}" if has_events else b""

    return Lazy(make)


def _txs(history: History, rows: list[TxRow]) -> list[bytes | Lazy]:
    txs: list[bytes | Lazy] = []
    for is_long, group in groupby(rows, lambda row: row.size > SLICE_BYTES):
        if is_long:
            txs += (lazy.binary(partial(history.tx_slices, row)) for row in group)
        else:
            txs += history.txs(list(group))
    return txs

"""One client's subscriptions.

Events are read from the index, block by block, as fast as the client takes them, and each message
is made only when there is room to send it. So a slow client holds little, and misses nothing.
"""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from bbext_comet import query
from bbext_comet.history import History
from bbext_comet.index import BlockRow, TxRow
from bbext_comet.pool import Refusal
from bbext_comet.rpc import protocol, views
from bbext_comet.rpc.bridge import Answer, Bridge, Route
from bbext_comet.rpc.chain_routes import header_of, results_of, whole_block
from bbext_comet.rpc.parameters import TEXT, Kind
from bbext_comet.rpc.search_routes import parse_query
from bbext_comet.rpc.views import Json
from bbext_comet.schema import Message, pb, text

METHODS = ("subscribe", "unsubscribe", "unsubscribe_all")
MAX_SUBSCRIPTIONS = 20

_TXS_PER_SLICE = 32
_BYTES_PER_SLICE = 2**20


class _Subscription(NamedTuple):
    id: protocol.Id
    text: str
    after: int


class _Event(NamedTuple):
    kind: str
    attributes: dict[str, list[str]]
    value: Callable[[], Json]
    size: int
    """Of the transactions that `value` reads."""


Send = Callable[[int, Callable[[], bytes]], Awaitable[None]]
"""Takes the least size of a message, and what makes it."""


class Subscriptions:
    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge
        self._history = bridge.history
        self._active: dict[query.Query, _Subscription] = {}

    def routes(self, request_id: protocol.Id) -> dict[str, Route]:
        """They take effect in order, so that no event overtakes its acknowledgement."""
        return {
            "subscribe": _route(partial(self._subscribe, request_id), query=TEXT),
            "unsubscribe": _route(self._unsubscribe, query=TEXT),
            "unsubscribe_all": _route(self._unsubscribe_all),
        }

    async def deliver(self, send: Send) -> None:
        history, height = self._history, self._history.height
        while True:
            while history.height == height:
                await history.grown.wait()
            height += 1
            events = self._events(height)
            while any(subscription.after < height for subscription in self._active.values()):
                async with self._bridge.node.chain.reads.take():
                    if (part := next(events, None)) is None:
                        break
                    messages = [m for event in part for m in self._messages(event, height)]
                for size, make in messages:
                    await send(size, make)

    def _subscribe(self, request_id: protocol.Id, asked: str) -> None:
        if len(self._active) >= MAX_SUBSCRIPTIONS:
            raise Refusal(f"max_subscriptions_per_client {MAX_SUBSCRIPTIONS} reached")
        if (parsed := parse_query(asked)) in self._active:
            raise Refusal("already subscribed")
        self._active[parsed] = _Subscription(request_id, asked, self._history.height)

    def _unsubscribe(self, asked: str) -> None:
        if self._active.pop(parse_query(asked), None) is None:
            raise Refusal("subscription not found")

    def _unsubscribe_all(self) -> None:
        if not self._active:
            raise Refusal("subscription not found")
        self._active.clear()

    def _messages(self, event: _Event, height: int) -> Iterator[tuple[int, Callable[[], bytes]]]:
        for parsed, subscription in self._active.items():
            if subscription.after < height and query.matches(parsed, event.attributes):
                yield event.size, partial(_encode, subscription, event)

    def _events(self, height: int) -> Iterator[list[_Event]]:
        history = self._history
        row = history.row(height)
        yield _block_events(history, row)
        serial, end = row.first, row.first + row.tx_count
        count = max(min(_TXS_PER_SLICE, _BYTES_PER_SLICE * row.tx_count // row.size), 1)
        while serial < end and self._wants("Tx"):
            txs = history.index.txs(serial, min(count, end - serial))
            serial += len(txs)
            yield [_tx_event(history, tx) for tx in txs]

    def _wants(self, kind: str) -> bool:
        return any(all(c.holds(kind) for c in q if c.name == "tm.event") for q in self._active)


def _route(action: Callable[..., None], **parameters: Kind) -> Route:
    def start(_: Bridge, *arguments: object) -> Answer:
        async def answer() -> Json:
            action(*arguments)
            return {}

        return answer

    return Route(start, parameters)


def _encode(subscription: _Subscription, event: _Event) -> bytes:
    data = {"type": f"tendermint/event/{event.kind}", "value": event.value()}
    result = {"query": subscription.text, "data": data, "events": event.attributes}
    return protocol.success(subscription.id, result).data


def _block_events(history: History, row: BlockRow) -> list[_Event]:
    reply = pb.ResponseFinalizeBlock.FromString(row.result)

    def new_block() -> Json:
        finalized = views.finalized(reply, results_of(history, row))
        return whole_block(history, row.height) | {"result_finalize_block": finalized}

    def block_events() -> Json:
        events = views.events(reply.events, brief=True) or None
        return {"height": str(row.height), "events": events, "num_txs": str(row.tx_count)}

    return [
        _event("NewBlock", reply.events, new_block, row.size),
        _event("NewBlockHeader", (), lambda: {"header": header_of(row)}),
        _event("NewBlockEvents", reply.events, block_events),
    ]


def _tx_event(history: History, row: TxRow) -> _Event:
    result = pb.Result.FromString(row.result)

    def value() -> Json:
        place = {"index": row.place} if row.place else {}
        shown = {"tx": history.tx(row), "result": views.result(result, brief=True)}
        return {"TxResult": {"height": str(row.height), **place, **shown}}

    event = _event("Tx", result.events, value, row.size)
    event.attributes["tx.hash"].append(views.upper(row.hash))
    event.attributes["tx.height"].append(str(row.height))
    return event


def _event(
    kind: str, events: Iterable[Message], value: Callable[[], Json], size: int = 0
) -> _Event:
    attributes: defaultdict[str, list[str]] = defaultdict(list)
    for event in events:
        for attribute in event.attributes if event.type else ():
            if attribute.key:
                attributes[text(event.type + b"." + attribute.key)].append(text(attribute.value))
    attributes["tm.event"].append(kind)
    return _Event(kind, attributes, value, size)

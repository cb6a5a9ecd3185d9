"""One client's subscriptions.

Events are read from the index, block by block, as fast as the client takes them, and each message
is made only as it is sent. So a slow client holds little, and misses nothing.
"""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from bbext_comet import query
from bbext_comet.history import History
from bbext_comet.index import BlockRow, TxRow
from bbext_comet.pool import Refusal
from bbext_comet.rpc import lazy, protocol, stored, views
from bbext_comet.rpc.bridge import Answer, Bridge, Route
from bbext_comet.rpc.lazy import Lazy
from bbext_comet.rpc.parameters import TEXT, Kind
from bbext_comet.rpc.search_routes import parse_query
from bbext_comet.rpc.views import Json
from bbext_comet.schema import Message, text

METHODS = ("subscribe", "unsubscribe", "unsubscribe_all")

_VALUES_PER_SLICE = 64

Attributes = dict[str, list[str]]
"""The values of each `type.key`."""


class _Subscription(NamedTuple):
    id: protocol.Id
    text: str
    after: int


class _Event(NamedTuple):
    kind: str
    attributes: Attributes
    value: Callable[[], Json | Lazy]
    source: "_Summary | None" = None
    """Held so that other subscribers find it while this one is being served."""


class _Summary:
    """What subscribers need to know of a result. It is whole once `steps` is exhausted."""

    def __init__(self, fragments: Iterable[Message]) -> None:
        self.attributes: Attributes = defaultdict(list)
        self.updates: list[Json] = []
        self.steps = _summarise(fragments, self.attributes, self.updates)


class Subscribers:
    """What the clients of one node share."""

    def __init__(self) -> None:
        self.active: set[Subscriptions] = set()
        self._summaries: WeakValueDictionary[BlockRow | TxRow, _Summary] = WeakValueDictionary()

    def summary(self, history: History, row: BlockRow | TxRow) -> _Summary:
        """A long result is read once for all who are at it."""
        summary = _Summary(history.index.fragments(row))
        return summary if row.result is not None else self._summaries.setdefault(row, summary)


class Subscriptions:
    def __init__(self, bridge: Bridge, subscribers: Subscribers) -> None:
        self._bridge = bridge
        self._history = bridge.history
        self._subscribers = subscribers
        self._active: dict[query.Query, _Subscription] = {}

    def routes(self, request_id: protocol.Id) -> dict[str, Route]:
        """They take effect in order, so that no event overtakes its acknowledgement."""
        return {
            "subscribe": _route(partial(self._subscribe, request_id), query=TEXT),
            "unsubscribe": _route(self._unsubscribe, query=TEXT),
            "unsubscribe_all": _route(self._unsubscribe_all),
        }

    async def deliver(self, send: Callable[[protocol.Reply], Awaitable[None]]) -> None:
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
                for message in messages:
                    await send(message)

    def close(self) -> None:
        self._active.clear()
        self._subscribers.active.discard(self)

    def _subscribe(self, request_id: protocol.Id, asked: str) -> None:
        settings, clients = self._bridge.settings, self._subscribers.active
        if self not in clients and len(clients) >= (most := settings.max_subscription_clients):
            raise Refusal(f"max_subscription_clients {most} reached")
        if len(self._active) >= (most := settings.max_subscriptions_per_client):
            raise Refusal(f"max_subscriptions_per_client {most} reached")
        if (parsed := parse_query(asked)) in self._active:
            raise Refusal("already subscribed")
        self._active[parsed] = _Subscription(request_id, asked, self._history.height)
        clients.add(self)

    def _unsubscribe(self, asked: str) -> None:
        if self._active.pop(parse_query(asked), None) is None:
            raise Refusal("subscription not found")
        if not self._active:
            self.close()

    def _unsubscribe_all(self) -> None:
        if not self._active:
            raise Refusal("subscription not found")
        self.close()

    def _messages(self, event: _Event, height: int) -> Iterator[protocol.Reply]:
        for parsed, subscription in self._active.items():
            if subscription.after < height and query.matches(parsed, event.attributes):
                yield protocol.Reply(subscription.id, b"", _encode(subscription, event))

    def _events(self, height: int) -> Iterator[list[_Event]]:
        """In CometBFT's order, a slice at a time. A slice is empty while a long result is read."""
        history, row = self._history, self._history.row(height)
        of_block = self._subscribers.summary(history, row)
        yield from _pauses(row, of_block)
        yield _block_events(history, row, of_block)
        for txs in history.index.txs(row) if self._wants("Tx") else ():
            events = []
            for tx in txs:
                summary = self._subscribers.summary(history, tx)
                yield from _pauses(tx, summary)
                events.append(_tx_event(history, tx, summary))
                if tx.result is None:
                    yield events
                    events = []
            yield events
        if of_block.updates:
            yield [_event("ValidatorSetUpdates", lambda: {"validator_updates": of_block.updates})]

    def _wants(self, kind: str) -> bool:
        return any(all(c.holds(kind) for c in q if c.name == "tm.event") for q in self._active)


def _route(action: Callable[..., None], **parameters: Kind) -> Route:
    def start(_: Bridge, *arguments: object) -> Answer:
        async def answer() -> Json:
            action(*arguments)
            return {}

        return answer

    return Route(start, parameters)


def _encode(subscription: _Subscription, event: _Event) -> Iterator[bytes]:
    data = {"type": f"tendermint/event/{event.kind}", "value": event.value()}
    events = {name: _listed(values) for name, values in event.attributes.items()}
    result = {"query": subscription.text, "data": data, "events": events}
    reply = protocol.success(subscription.id, result)
    yield reply.data
    yield from reply.rest or ()


def _listed(values: list[str]) -> list[str] | Lazy:
    if len(values) <= _VALUES_PER_SLICE:
        return values
    starts = range(0, len(values), _VALUES_PER_SLICE)
    return lazy.array(lambda: (values[start : start + _VALUES_PER_SLICE] for start in starts))


def _summarise(
    fragments: Iterable[Message], attributes: Attributes, updates: list[Json]
) -> Iterator[None]:
    for fragment in fragments:
        for event in fragment.events:
            for attribute in event.attributes if event.type else ():
                if attribute.key:
                    name = text(event.type + b"." + attribute.key)
                    attributes[name].append(text(attribute.value))
        updates += map(views.updated_validator, getattr(fragment, "validator_updates", ()))
        yield


def _pauses(row: BlockRow | TxRow, summary: _Summary) -> Iterator[list[Any]]:
    for _ in summary.steps:
        if row.result is None:
            yield []


def _block_events(history: History, row: BlockRow, summary: _Summary) -> list[_Event]:
    def new_block() -> Json:
        view = partial(views.finalized, results=stored.results(history, row))
        finalized = stored.with_events(history, row, view, "events", brief=True)
        return stored.block(history, row.height) | {"result_finalize_block": finalized}

    def view_events(reply: Message) -> Json:
        events = views.events(reply.events, brief=True) or None
        return {"height": str(row.height), "events": events, "num_txs": str(row.tx_count)}

    block_events = partial(stored.with_events, history, row, view_events, "events", brief=True)
    return [
        _event("NewBlock", new_block, summary),
        _event("NewBlockHeader", lambda: {"header": stored.header(row)}),
        _event("NewBlockEvents", block_events, summary),
    ]


def _tx_event(history: History, row: TxRow, summary: _Summary) -> _Event:
    def value() -> Json:
        place = {"index": row.place} if row.place else {}
        shown = {"tx": stored.tx(history, row), "result": stored.result(history, row, brief=True)}
        return {"TxResult": {"height": str(row.height), **place, **shown}}

    built_in = {"tx.hash": views.upper(row.hash), "tx.height": str(row.height)}
    return _event("Tx", value, summary, built_in)


def _event(
    kind: str,
    value: Callable[[], Json | Lazy],
    summary: _Summary | None = None,
    built_in: Mapping[str, str] = {},
) -> _Event:
    attributes = dict(summary.attributes) if summary else {}
    for name, own in {"tm.event": kind, **built_in}.items():
        attributes[name] = [*attributes.get(name, ()), own]
    return _Event(kind, attributes, value, summary)

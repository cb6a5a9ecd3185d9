"""Routes that give all records as they were at one height.

Rows are never changed, so no snapshot is held: each short piece leaves out what came later.
"""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from typing import NamedTuple, TypeVar

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bbext_chain.ledger.ranges import MOST_ROWS, Piece, bounds
from bbext_chain.ledger.transaction import Rejected
from bbext_client.exports import Format, format_named
from bbext_node.api.long_reply import LongReply
from bbext_node.api.parameters import node_of, number, text
from bbext_node.api.replies import bytes_reply
from bbext_node.chain.chain import Chain

T = TypeVar("T")

_REST_PER_WORK = 2
"""Beside a busy chain, exports get a third of the node's time."""
_PAGE_BYTES = 2**19
_PAGE_PIECES = 16


class _Range(NamedTuple):
    chain: Chain
    height: int
    end: int
    start: str
    stop: str | None

    async def pieces(self, use: Callable[[Piece], T], rows: Callable[[], int]) -> AsyncGenerator[T]:
        start: str | None = self.start
        while start is not None:
            async with self.chain.reads.take(_REST_PER_WORK):
                piece = self.chain.store.scan(start, self.stop, rows(), self.end)
                start, made = piece.next, use(piece)
            yield made


async def export(request: Request) -> Response:
    form, wanted = format_named(text(request, "format", "jsonl")), _requested(request)
    return LongReply(_text(wanted, form), {"Bbext-Height": str(wanted.height)}, form.media_type)


async def page(request: Request) -> Response:
    records, room = [], _PAGE_BYTES
    async with aclosing(_requested(request).pieces(lambda p: p, lambda: MOST_ROWS)) as pieces:
        async for piece in pieces:
            records += piece.records
            room -= max(len(msgspec.msgpack.encode(piece.records)), _PAGE_BYTES // _PAGE_PIECES)
            if room <= 0:
                break
    body = msgspec.msgpack.encode({"records": records, "next": piece.next})
    return bytes_reply(body, media_type="application/msgpack")


def _requested(request: Request) -> _Range:
    chain = node_of(request).chain
    height = number(request, "height", chain.store.height)
    if (block := chain.store.block(height)) is None and height:
        message = f"there is no block {height}: this node's newest is {chain.store.height}"
        raise Rejected("not-found", message)
    start, stop = bounds(text(request, "start", ""), None, text(request, "prefix", ""))
    return _Range(chain, height, block.end_serial if block else 0, start, stop)


async def _text(wanted: _Range, form: Format) -> AsyncGenerator[bytes]:
    if form.needs_survey:
        async for _ in wanted.pieces(lambda piece: form.survey(piece.records), lambda: MOST_ROWS):
            pass
    yield form.head()
    lines = wanted.pieces(lambda piece: b"".join(form.render(piece.records)), lambda: form.rows)
    async with aclosing(lines):
        async for piece in lines:
            yield piece


ROUTES = [Route("/v1/export", export), Route("/v1/records", page)]

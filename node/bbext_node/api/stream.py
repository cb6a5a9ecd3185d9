"""The route that streams blocks as they commit."""

from collections.abc import AsyncIterator

import msgspec
import trio
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route

from bbext_node.api.blocks import describe
from bbext_node.api.parameters import node_of, number
from bbext_node.ledger.chain import Chain

_KEEP_ALIVE_SECONDS = 5


async def stream(request: Request) -> Response:
    chain = node_of(request).chain
    height = number(request, "from", chain.tip.height + 1, low=1)
    resumed = request.headers.get("last-event-id", "")
    if resumed.isdecimal() and len(resumed) < 19:
        height = int(resumed) + 1
    headers = {"Cache-Control": "no-store"}
    if request.method == "HEAD":
        return Response(None, 200, headers, "text/event-stream")
    return StreamingResponse(_events(chain, height), 200, headers, "text/event-stream")


async def _events(chain: Chain, height: int) -> AsyncIterator[bytes]:
    yield b": open\n\n"
    while True:
        if height > chain.tip.height:
            await chain.grown.wait(trio.current_time() + _KEEP_ALIVE_SECONDS)
        if block := chain.store.block(height):
            data = msgspec.json.encode(describe(block))
            yield b"event: block\nid: %d\ndata: %b\n\n" % (height, data)
            height += 1
        else:
            yield b": idle\n\n"


ROUTES = [Route("/v1/blocks/stream", stream)]

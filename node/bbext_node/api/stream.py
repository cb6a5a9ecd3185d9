"""The route that streams blocks as they commit."""

from collections.abc import AsyncIterator

import msgspec
import trio
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route

from bbext_node.api.authentication import Authentication, Caller
from bbext_node.api.blocks import describe
from bbext_node.api.parameters import node_of, number
from bbext_node.chain.chain import Chain

_KEEP_ALIVE_SECONDS = 5
# Otherwise a proxy gathers or compresses events until its buffer is full.
_HEADERS = {"Cache-Control": "no-store, no-transform", "X-Accel-Buffering": "no"}


async def stream(request: Request) -> Response:
    chain = node_of(request).chain
    height = number(request, "from", chain.tip.height + 1, low=1)
    resumed = request.headers.get("last-event-id", "")
    if resumed.isdecimal() and len(resumed) < 19:
        height = int(resumed) + 1
    if request.method == "HEAD":
        reply = Response(None, 200, _HEADERS, "text/event-stream")
        del reply.headers["content-length"]
        return reply
    events = _events(chain, height, request.app.state.authentication, request.scope["caller"])
    return StreamingResponse(events, 200, _HEADERS, "text/event-stream")


async def _events(
    chain: Chain, height: int, authentication: Authentication, caller: Caller
) -> AsyncIterator[bytes]:
    """The stream ends with the token or the proof that opened it."""
    yield b": open\n\n"
    while True:
        if height > chain.tip.height:
            await chain.grown.wait(trio.current_time() + _KEEP_ALIVE_SECONDS)
        if not authentication.still_admits(caller) or trio.current_time() >= caller.until:
            return
        if block := chain.store.block(height):
            data = msgspec.json.encode(describe(chain.history.checked(block)))
            yield b"event: block\nid: %d\ndata: %b\n\n" % (height, data)
            height += 1
        else:
            yield b": idle\n\n"


ROUTES = [Route("/v1/blocks/stream", stream)]

"""The connections to one node, in a pool whose cost does not grow with its size.

The pool of httpx looks at every connection for every waiting request, at each start and end of one.
So here each connection has such a pool to itself, and the idle ones stand on a stack.
"""

from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial

import anyio
import httpx

from bbext_client.queues import PerLoop

_IDLE_SECONDS = 5.0
"""httpx uses no connection again that has been idle for longer."""


class Connections(httpx.AsyncBaseTransport):
    """It has no bound of its own: the client's queues bound the requests."""

    def __init__(self, new: Callable[[], httpx.AsyncHTTPTransport]) -> None:
        self._new = new
        self._is_closed = False
        self._idle = PerLoop(deque[tuple[float, httpx.AsyncHTTPTransport]])
        # Made now, so that bad settings show at once.
        self._idle.get().append((anyio.current_time(), new()))

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        idle = self._idle.get()
        connection = idle.pop()[1] if idle else self._new()
        try:
            reply = await connection.handle_async_request(request)
        except BaseException:
            await _close(connection)
            raise
        assert isinstance(reply.stream, httpx.AsyncByteStream)
        reply.stream = _Borrowing(reply.stream, partial(self._take_back, connection))
        return reply

    async def aclose(self) -> None:
        self._is_closed = True
        await self._close_stale()

    async def _take_back(self, connection: httpx.AsyncHTTPTransport) -> None:
        self._idle.get().append((anyio.current_time(), connection))
        await self._close_stale()

    async def _close_stale(self) -> None:
        idle = self._idle.get()
        while idle and (self._is_closed or idle[0][0] + _IDLE_SECONDS < anyio.current_time()):
            await _close(idle.popleft()[1])


class _Borrowing(httpx.AsyncByteStream):
    """A reply's body, which gives its connection back when it is closed."""

    def __init__(
        self, body: httpx.AsyncByteStream, give_back: Callable[[], Awaitable[None]]
    ) -> None:
        self._body = body
        self._give_back = give_back

    def __aiter__(self) -> AsyncIterator[bytes]:
        return aiter(self._body)

    async def aclose(self) -> None:
        with anyio.CancelScope(shield=True):
            await self._body.aclose()
            await self._give_back()


async def _close(connection: httpx.AsyncHTTPTransport) -> None:
    with anyio.CancelScope(shield=True):
        await connection.aclose()

"""A reply of any length, which holds a share of the replies' budget for one piece at a time."""

from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from bbext_node.api.replies import HEADERS

_LEAST_BYTES = 2**19


class LongReply(Response):
    """An error before the first piece becomes a reply. A later one breaks the connection off."""

    def __init__(
        self,
        pieces: AsyncGenerator[bytes],
        headers: Mapping[str, str] = {},
        media_type: str = "application/octet-stream",
        start: bytes = b"",
    ) -> None:
        super().__init__(start, 200, {**HEADERS, **headers}, media_type)
        del self.headers["content-length"]
        self._pieces = pieces

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with aclosing(self._pieces) as pieces:
            with scope["app"].state.budgets.reply_bytes.share() as share:
                share.grow(_LEAST_BYTES)
                piece = None if scope["method"] == "HEAD" else self.body or await anext(pieces, b"")
                self.body = b""
                share.grow(2 * len(piece or b""))
                await send(
                    {"type": "http.response.start", "status": 200, "headers": self.raw_headers}
                )
                while piece is not None:
                    if (lack := 2 * len(piece) - share.size) > 0:
                        share.grow(lack)
                    await send({"type": "http.response.body", "body": piece, "more_body": True})
                    piece = await anext(pieces, None)
                await send({"type": "http.response.body", "body": b""})

"""Following the chain through a node's server-sent events."""

from collections.abc import AsyncGenerator
from contextlib import suppress

import anyio
import httpx

from bbext_client.answers import Block
from bbext_client.checks import Checker
from bbext_client.errors import Unavailable
from bbext_client.failover import PATIENCE_SECONDS, Nodes
from bbext_client.remote import Down, Remote, Trouble

_MAX_LINE = 256 * 1024


class _Stream:
    def __init__(self, remote: Remote, reply: httpx.Response, checker: Checker) -> None:
        self._remote = remote
        self._reply = reply
        self._checker = checker
        self._chunks = reply.aiter_raw()
        self._unread = b""

    async def next(self, height: int, previous: Block | None) -> Block:
        remote = self._remote
        while not (line := await self._line()).startswith(b"data:"):
            await anyio.lowlevel.checkpoint_if_cancelled()
        block = self._checker.certified(remote, remote.decode(Block, line[5:]), height)
        if previous is not None and block.previous != previous.hash:
            raise Trouble(f"{remote.name} sent a block {height} that does not link to the last")
        return block

    async def aclose(self) -> None:
        with anyio.CancelScope(shield=True):
            await self._reply.aclose()

    async def _line(self) -> bytes:
        while b"\n" not in self._unread:
            if len(self._unread) > _MAX_LINE:
                raise Trouble(f"{self._remote.name} sent an event of over {_MAX_LINE} bytes")
            with self._remote.connection_errors():
                chunk = await anext(self._chunks, None)
            if chunk is None:
                raise Down(f"{self._remote.name} ended its block stream")
            self._unread += chunk
        line, _, self._unread = self._unread.partition(b"\n")
        return line


async def follow(nodes: Nodes, checker: Checker, height: int) -> AsyncGenerator[Block]:
    """Stays with a node while blocks flow. In a lull, listens to all, so none can hide a block."""
    block: Block | None = None
    while True:
        stream, block = await _first_to_send(nodes, checker, height, block)
        try:
            while block.height == height:
                yield block
                height += 1
                with anyio.move_on_after(PATIENCE_SECONDS), suppress(Trouble):
                    block = await stream.next(height, block)
        finally:
            await stream.aclose()


async def _first_to_send(
    nodes: Nodes, checker: Checker, height: int, previous: Block | None
) -> tuple[_Stream, Block]:
    listening: list[_Stream] = []

    async def listen(remote: Remote) -> tuple[_Stream, Block]:
        reply = await remote.open("/v1/blocks/stream", **{"from": height})
        listening.append(stream := _Stream(remote, reply, checker))
        try:
            return stream, await stream.next(height, previous)
        except Trouble:
            listening.remove(stream)
            await stream.aclose()
            raise

    while True:
        try:
            stream, block = (await nodes.ask(listen, insist=lambda: True))[0]
            listening.remove(stream)
            return stream, block
        except Unavailable:
            # With a stream still open when the time is up, the chain is only idle.
            if not listening:
                raise
        finally:
            while listening:
                await listening.pop().aclose()

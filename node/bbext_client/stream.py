"""Following the chain through a node's server-sent events."""

from collections.abc import AsyncGenerator, Awaitable
from contextlib import suppress
from typing import TypeVar

import anyio

from bbext_client.answers import Block
from bbext_client.checks import Checker
from bbext_client.errors import Unavailable
from bbext_client.failover import PATIENCE_SECONDS, Nodes
from bbext_client.remote import Body, Remote
from bbext_client.transport_errors import Barred, Down, TransportError

T = TypeVar("T")

_MAX_LINE = 256 * 1024
_SILENCE_SECONDS = 12.0
"""A node sends something every 5 seconds."""
_REOPEN_SECONDS = 2.0


class _Stream:
    def __init__(self, remote: Remote, body: Body, checker: Checker) -> None:
        self._remote = remote
        self._body = body
        self._checker = checker
        self._unread = b""
        self.has_spoken = False

    async def next(self, height: int, previous: Block | None) -> Block:
        remote = self._remote
        while not (line := await self._line()).startswith(b"data:"):
            await anyio.lowlevel.checkpoint_if_cancelled()
        block = await self._checker.certified(remote, remote.decode(Block, line[5:]), height)
        if previous is not None and block.previous != previous.hash:
            raise TransportError(
                f"{remote.name} sent a block {height} that does not link to the last"
            )
        return block

    async def aclose(self) -> None:
        await self._body.aclose()

    async def _line(self) -> bytes:
        while b"\n" not in self._unread:
            if len(self._unread) > _MAX_LINE:
                raise TransportError(f"{self._remote.name} sent an event of over {_MAX_LINE} bytes")
            if not (chunk := await _in_time(self._remote, self._body.read_some())):
                raise Down(f"{self._remote.name} ended its block stream")
            self._unread += chunk
            self.has_spoken = True
        line, _, self._unread = self._unread.partition(b"\n")
        return line


async def _in_time(remote: Remote, step: Awaitable[T]) -> T:
    with anyio.move_on_after(_SILENCE_SECONDS):
        return await step
    raise Down(f"{remote.name} sends nothing on its block stream; a proxy must not buffer it")


async def follow(nodes: Nodes, checker: Checker, height: int) -> AsyncGenerator[Block]:
    """Stays with a node while blocks flow. In a lull, listens to all, so none can hide a block."""
    block: Block | None = None
    while True:
        stream, block = await _first_to_send(nodes, checker, height, block)
        try:
            while block.height == height:
                yield block
                height += 1
                with anyio.move_on_after(PATIENCE_SECONDS), suppress(TransportError):
                    block = await stream.next(height, block)
        finally:
            await stream.aclose()


async def _first_to_send(
    nodes: Nodes, checker: Checker, height: int, previous: Block | None
) -> tuple[_Stream, Block]:
    listening: list[_Stream] = []
    last_cut = float("-inf")

    async def listen(remote: Remote) -> tuple[_Stream, Block]:
        nonlocal last_cut
        try:
            body = await _in_time(remote, remote.open("/v1/blocks/stream", **{"from": height}))
        except Barred as barred:
            # A follower never runs out of nodes to wait for, so this would never become final.
            raise barred.refusal from None
        listening.append(stream := _Stream(remote, body, checker))
        try:
            return stream, await stream.next(height, previous)
        except TransportError as trouble:
            if stream.has_spoken and isinstance(trouble, Down):
                last_cut = anyio.current_time()
            listening.remove(stream)
            await stream.aclose()
            raise

    while True:
        try:
            stream, block = (await nodes.ask(listen, insist=lambda: True))[0]
            listening.remove(stream)
            return stream, block
        except Unavailable:
            # With a stream still open when the time is up, the chain is only idle. So it is if
            # a proxy has just cut one for its silence.
            if not listening and anyio.current_time() > last_cut + _REOPEN_SECONDS:
                raise
        finally:
            while listening:
                await listening.pop().aclose()

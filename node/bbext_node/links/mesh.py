"""Keeps one connection to every other party, and makes it again when it breaks.

The party with the lower index dials. After the TLS handshake both ends send a greeting, so that
parties of different chains, or with no version in common, never exchange a frame.

A frame sent while its peer is not connected is dropped, and so is the queue of a connection that
breaks: the user of the mesh sends what still matters again in `on_connect`.
"""

import contextlib
import logging
import socket
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Protocol

import trio

from bbext_node.address import Address
from bbext_node.links.connection import Connection
from bbext_node.links.framing import FramingError
from bbext_node.links.greeting import HIGHEST_VERSION, LOWEST_VERSION, Greeting, Refusal
from bbext_node.links.secure import SecureSocket, Traffic
from bbext_node.links.tls import pinned_context

HANDSHAKE_SECONDS = 5
MAX_HANDSHAKES = 300

_FIRST_RETRY_SECONDS = 0.05
_LAST_RETRY_SECONDS = 1.0
_UNSENT_BYTES = 128 * 1024

logger = logging.getLogger(__name__)


class Listener(Protocol):
    """Called from the mesh's tasks. A peer is not read from while `on_frame` runs."""

    def on_connect(self, peer: int) -> None: ...
    def on_frame(self, peer: int, frame: bytes | bytearray) -> None: ...
    def on_disconnect(self, peer: int, broke_framing: bool) -> None: ...


class Mesh:
    """Party `me` among the owners of `certificates`. `pem` is the file of its TLS identity.

    `rules` is the newest chain rules that this program knows. Peers read it in their `traffic`.
    """

    def __init__(
        self,
        *,
        me: int,
        addresses: Sequence[Address],
        certificates: Sequence[bytes],
        pem: Path,
        network_id: bytes,
        max_frame: int,
        max_queued: int,
        rules: int = 0,
    ) -> None:
        self.me = me
        self.traffic = {peer: Traffic() for peer in range(len(addresses)) if peer != me}
        self.refused_handshakes = 0
        self._addresses = addresses
        self._owners = {certificate: owner for owner, certificate in enumerate(certificates)}
        self._server = pinned_context(pem, certificates, server=True)
        self._client = pinned_context(pem, certificates, server=False)
        self._greeting = Greeting(
            lowest=LOWEST_VERSION, highest=HIGHEST_VERSION, network=network_id, rules=rules
        )
        self._connect = partial(Connection, max_frame=max_frame, max_queued=max_queued)
        self._connections: dict[int, Connection] = {}
        self._handshakes: list[trio.CancelScope] = []

    def queued(self, peer: int) -> int:
        """The bytes that wait to be sent to `peer`."""
        return self._connections[peer].queued if peer in self._connections else 0

    def send(self, peer: int, frame: bytes) -> None:
        if peer in self._connections:
            self._connections[peer].send(frame)

    async def run(self, incoming: trio.SocketListener, listener: Listener) -> None:
        async with trio.open_nursery() as nursery:
            for peer in range(self.me + 1, len(self._addresses)):
                nursery.start_soon(self._dial, peer, listener)
            await trio.serve_listeners(partial(self._answer, listener), [incoming])

    async def _dial(self, peer: int, listener: Listener) -> None:
        delay = _FIRST_RETRY_SECONDS
        while True:
            tcp = None
            with contextlib.suppress(OSError, UnicodeError), trio.move_on_after(HANDSHAKE_SECONDS):
                tcp = await trio.open_tcp_stream(*self._addresses[peer])
            if tcp is not None:
                async with tcp:
                    link = SecureSocket(tcp, self._client, server=False)
                    if await self._handshake(tcp, link) == peer:
                        await self._serve(peer, link, listener)
                        delay = _FIRST_RETRY_SECONDS
                    else:
                        self._refuse()
            await trio.sleep(delay)
            delay = min(2 * delay, _LAST_RETRY_SECONDS)

    async def _answer(self, listener: Listener, tcp: trio.SocketStream) -> None:
        link = SecureSocket(tcp, self._server, server=True)
        peer = await self._handshake(tcp, link)
        if peer is not None and peer < self.me:
            await self._serve(peer, link, listener)
        else:
            self._refuse()

    async def _handshake(self, tcp: trio.SocketStream, link: SecureSocket) -> int | None:
        """The party at the other end, or None if it is not one of ours."""
        # The oldest handshake gives way, so idle strangers cannot keep a member out.
        if len(self._handshakes) >= MAX_HANDSHAKES:
            self._handshakes.pop(0).cancel()
        scope = trio.move_on_after(HANDSHAKE_SECONDS)
        self._handshakes.append(scope)
        try:
            with scope, contextlib.suppress(OSError):
                _tune(tcp)
                peer = self._owners.get(await link.handshake())
                if peer is not None and peer != self.me:
                    return await self._greet(peer, link)
            return None
        finally:
            if scope in self._handshakes:
                self._handshakes.remove(scope)

    async def _greet(self, peer: int, link: SecureSocket) -> int | None:
        traffic = self.traffic[peer]
        try:
            theirs = await self._greeting.exchange(link)
            traffic.version = self._greeting.agree(theirs)
        except Refusal as refusal:
            problem = f"node {peer} at {self._addresses[peer]} {refusal}"
            if traffic.problem is None:
                logger.warning("%s", problem)
            traffic.problem = problem
            return None
        traffic.rules, traffic.problem = theirs.rules, None
        return peer

    def _refuse(self) -> None:
        self.refused_handshakes += 1
        if self.refused_handshakes.bit_count() == 1:
            logger.warning(
                "failed peer handshakes so far: %d (a stranger, another chain or a broken link)",
                self.refused_handshakes,
            )

    async def _serve(self, peer: int, link: SecureSocket, listener: Listener) -> None:
        if replaced := self._connections.pop(peer, None):
            replaced.close()
            listener.on_disconnect(peer, False)
        link.traffic = self.traffic[peer]
        connection = self._connections[peer] = self._connect(link)
        listener.on_connect(peer)
        broke_framing = False
        try:
            await connection.run(partial(listener.on_frame, peer))
        except* FramingError:
            broke_framing = True
        if self._connections.get(peer) is connection:
            del self._connections[peer]
            listener.on_disconnect(peer, broke_framing)


def _tune(tcp: trio.SocketStream) -> None:
    # A short kernel queue keeps small frames from waiting behind large ones there.
    tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
    # A height ends with its slowest flow. BBR paces each at its old share of the uplink after the
    # others have finished, where CUBIC takes the room at once.
    with contextlib.suppress(OSError):
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")

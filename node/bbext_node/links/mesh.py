"""Keeps one connection to every other party, and makes it again when it breaks.

The party with the lower index dials. After the TLS handshake both ends send a greeting, so that
parties of different chains, or with no version in common, never exchange a frame. A party that
waits in vain dials too, but only to greet, and so learns what to tell its operator.

When a second process shows a linked party's key, the first keeps the link if it still answers.

A frame sent while its peer is not connected is dropped, and so is the queue of a connection that
breaks: the user of the mesh sends what still matters again in `on_connect`.
"""

import itertools
import logging
import secrets
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Protocol

import trio
from msgspec.structs import replace

from bbext_node.address import Address
from bbext_node.links.causes import Refusal, explain
from bbext_node.links.connection import Connection
from bbext_node.links.dialling import connect
from bbext_node.links.door import Visitor, answer_all
from bbext_node.links.framing import FramingError
from bbext_node.links.greeting import HIGHEST_VERSION, LOWEST_VERSION, Greeting
from bbext_node.links.health import Health
from bbext_node.links.pacing import LOSS_TOLERANT, Uplink, choose_congestion_control
from bbext_node.links.secure import SecureSocket, Traffic
from bbext_node.links.tls import pinned_context

HANDSHAKE_SECONDS = 10
INQUIRY_SECONDS = 2.0
TWIN_RETRY_SECONDS = 5.0

_FIRST_RETRY_SECONDS = 0.05
_LAST_RETRY_SECONDS = 1.0

logger = logging.getLogger(__name__)


class Listener(Protocol):
    """Called from the mesh's tasks. A peer is not read from while `on_frame` runs."""

    def on_connect(self, peer: int) -> None: ...
    def on_frame(self, peer: int, frame: bytes | bytearray) -> None: ...
    def on_disconnect(self, peer: int, broke_framing: bool) -> None: ...


class Mesh:
    """Party `me` among the owners of `certificates`. `pem` is the file of its TLS identity.

    `rules` is the newest chain rules that this program knows. Peers read it in their `traffic`.
    `congestion_control` names one of Linux's. The default is BBR, where the system allows it.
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
        congestion_control: str | None = None,
    ) -> None:
        self.me = me
        self.traffic = {peer: Traffic() for peer in range(len(addresses)) if peer != me}
        self.refused_handshakes = 0
        self._addresses = addresses
        self._owners = {certificate: owner for owner, certificate in enumerate(certificates)}
        self._server = pinned_context(pem, certificates, server=True)
        self._client = pinned_context(pem, certificates, server=False)
        self._greeting = Greeting(
            lowest=LOWEST_VERSION,
            highest=HIGHEST_VERSION,
            network=network_id,
            rules=rules,
            process=secrets.token_bytes(16),
        )
        self._congestion_control = congestion_control
        self._connect = partial(
            Connection, uplink=Uplink(), max_frame=max_frame, max_queued=max_queued
        )
        self._connections: dict[int, Connection] = {}
        self._health = Health(addresses, self.traffic)
        for peer in self.traffic:
            self._health.unlinked(peer, "has not been heard from yet")

    def queued(self, peer: int) -> int:
        """The bytes that wait to be sent to `peer`."""
        return self._connections[peer].queued if peer in self._connections else 0

    def send(self, peer: int, frame: bytes) -> None:
        if peer in self._connections:
            self._connections[peer].send(frame)

    def warnings(self) -> list[str]:
        """What an operator should put right, besides each peer's `problem`."""
        return self._health.warnings()

    async def run(self, incoming: trio.SocketListener, listener: Listener) -> None:
        self._report_congestion_control(self._tune(incoming))
        listening = Address(*incoming.socket.getsockname()[:2])
        async with trio.open_nursery() as nursery:
            for peer in self.traffic:
                if peer > self.me:
                    nursery.start_soon(self._keep_dialling, peer, listener)
                else:
                    nursery.start_soon(self._keep_inquiring, peer, listening)
            answer = partial(self._answer, listener)
            await answer_all(incoming, answer, len(self.traffic), self._health)

    async def _keep_dialling(self, peer: int, listener: Listener) -> None:
        delay = _FIRST_RETRY_SECONDS
        for attempt in itertools.count():
            if reached := await self._dial(peer, attempt):
                link, theirs = reached
                since = trio.current_time()
                with link.tcp.socket:
                    await self._serve(peer, link, theirs, listener)
                # A link that breaks at once backs off like a dial that fails.
                if trio.current_time() - since > _LAST_RETRY_SECONDS:
                    delay = _FIRST_RETRY_SECONDS
            await trio.sleep(delay)
            delay = min(2 * delay, _LAST_RETRY_SECONDS)

    async def _keep_inquiring(self, peer: int, listening: Address) -> None:
        traffic = self.traffic[peer]
        await trio.sleep(INQUIRY_SECONDS)
        for attempt in itertools.count():
            received = traffic.bytes_received
            reached = None if peer in self._connections else await self._dial(peer, attempt)
            if reached:
                reached[0].tcp.socket.close()
            await trio.sleep(INQUIRY_SECONDS)
            if reached and traffic.bytes_received == received:
                self._report(
                    peer,
                    f"is up, but its dials do not reach this node, which listens on {listening}; "
                    "check peers.addresses there, and any firewall",
                )

    async def _dial(self, peer: int, attempt: int) -> tuple[SecureSocket, Greeting] | None:
        """A link to `peer`, which the caller closes. A failure is reported."""
        try:
            tcp = await connect(self._addresses[peer], attempt)
        except (OSError, UnicodeError) as error:
            self._report(peer, explain(error))
            return None
        reached = None
        try:
            with trio.move_on_after(HANDSHAKE_SECONDS):
                self._tune(tcp)
                link = SecureSocket(tcp, self._client, server=False)
                # Before the greeting, after which the wrong node would give up its real link.
                if (owner := await self._identify(link)) != peer:
                    raise Refusal(f"is the wrong node: node {owner} answers; check peers.addresses")
                await link.send(self._greeting.encode())
                theirs = await self._greeting.receive(link)
                self._greeting.agree(theirs)
                reached = link, theirs
            if not reached:
                raise TimeoutError
        except (OSError, Refusal) as error:
            self.refused_handshakes += 1
            self._report(peer, explain(error))
            return None
        finally:
            if not reached:
                tcp.socket.close()
        if theirs.twin:
            tcp.socket.close()
            await self._give_way(peer)
            return None
        return reached

    async def _give_way(self, peer: int) -> None:
        if peer not in self._connections:
            self._health.unlinked(peer, f"is linked to another process that runs node {self.me}")
        self._health.warn(
            ("twin", self.me),
            f"two processes run node {self.me}: node {peer} is linked to another one with this "
            "node's keys; stop one of them",
        )
        await trio.sleep(TWIN_RETRY_SECONDS)

    async def _answer(self, listener: Listener, visitor: Visitor) -> None:
        self._tune(visitor.tcp)
        link = SecureSocket(visitor.tcp, self._server, server=True)
        peer = theirs = None
        failure: Exception = TimeoutError()
        with visitor.handshake(), trio.move_on_after(HANDSHAKE_SECONDS):
            try:
                if (owner := await self._identify(link)) == self.me:
                    raise Refusal("has this node's own key")
                peer = owner
                theirs = await self._greet_back(peer, link, visitor.host)
            except (OSError, Refusal) as error:
                failure = error
        if peer is None or theirs is None:
            self._refuse(peer, visitor.host, failure)
        elif peer < self.me and not theirs.twin:
            await self._serve(peer, link, theirs, listener)

    async def _identify(self, link: SecureSocket) -> int:
        if (owner := self._owners.get(await link.handshake())) is None:
            raise Refusal("shows a certificate that is not in this chain's genesis")
        return owner

    async def _greet_back(self, peer: int, link: SecureSocket, host: str) -> Greeting:
        """The dialler's greeting, with `twin` set if another process keeps the link."""
        try:
            theirs = await self._greeting.receive(link)
            self._greeting.agree(theirs)
        except Refusal:
            await link.send(self._greeting.encode())
            raise
        held = self._connections.get(peer)
        twin = held is not None and held.process != theirs.process and await held.is_alive()
        if twin:
            self._health.warn(
                ("twin", peer),
                f"two processes run node {peer}: one is linked, and another dials from {host} "
                "with the same keys; stop one of them",
            )
        await link.send(replace(self._greeting, twin=twin).encode())
        return replace(theirs, twin=twin)

    def _refuse(self, peer: int | None, host: str, failure: Exception) -> None:
        self.refused_handshakes += 1
        if peer is not None and isinstance(failure, Refusal):
            self._report(peer, explain(failure))
        elif self.refused_handshakes.bit_count() == 1:
            logger.warning(
                "failed peer handshakes so far: %d; the last caller, at %s, %s",
                self.refused_handshakes,
                host,
                explain(failure).partition(";")[0],
            )

    def _report(self, peer: int, cause: str) -> None:
        if peer not in self._connections:
            self._health.unlinked(peer, cause, log=True)

    async def _serve(
        self, peer: int, link: SecureSocket, theirs: Greeting, listener: Listener
    ) -> None:
        if replaced := self._connections.pop(peer, None):
            replaced.close()
            listener.on_disconnect(peer, False)
        link.traffic = traffic = self.traffic[peer]
        traffic.version, traffic.rules = self._greeting.agree(theirs), theirs.rules
        connection = self._connect(link, theirs.process, partial(self._health.check_clock, peer))
        self._connections[peer] = connection
        self._health.linked(peer)
        listener.on_connect(peer)
        broke_framing = False
        try:
            await connection.run(partial(listener.on_frame, peer))
        except* FramingError:
            connection.close("has broken the framing")
            broke_framing = True
        if self._connections.get(peer) is connection:
            del self._connections[peer]
            self._health.unlinked(peer, connection.ending)
            listener.on_disconnect(peer, broke_framing)

    def _tune(self, tcp: trio.SocketStream | trio.SocketListener) -> str:
        return choose_congestion_control(tcp, self._congestion_control or LOSS_TOLERANT)

    def _report_congestion_control(self, used: str) -> None:
        if self._congestion_control not in (None, used):
            self._health.warn(
                "congestion",
                f"peers.congestion_control is {self._congestion_control}, but links use {used}; "
                "load its module and add it to net.ipv4.tcp_allowed_congestion_control",
                lasting=True,
            )
        elif self.traffic and not used.startswith(LOSS_TOLERANT):
            logger.info(
                "links use the congestion control %s, which is slow on long links that lose "
                'packets; for BBR, see "Links" in docs/operations.md',
                used,
            )

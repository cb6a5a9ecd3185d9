"""Keeps one connection to every other party, and makes it again when it breaks.

The party with the lower index dials. After the TLS handshake both ends send a greeting, so that
parties of different chains, or with no version in common, never exchange a frame. A party that
waits in vain dials too, but only to greet, and so learns what to tell its operator. Such a call
becomes the link if the other end says that it will not dial.

When a second process shows a linked party's key, the first keeps the link if it still answers.

A frame sent while its peer is not connected is dropped, and so is the queue of a connection that
breaks: the user of the mesh sends what still matters again in `on_connect`.
"""

import itertools
import logging
import secrets
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Protocol

import trio
from msgspec.structs import replace

from bbext_node.address import Address
from bbext_node.errors import NodeError
from bbext_node.links import notices
from bbext_node.links.causes import Refusal, explain, is_rejection
from bbext_node.links.connection import Connection
from bbext_node.links.dialling import connect
from bbext_node.links.door import Visitor, answer_all
from bbext_node.links.framing import FramingError
from bbext_node.links.greeting import HIGHEST_VERSION, LOWEST_VERSION, Greeting
from bbext_node.links.health import Health
from bbext_node.links.pacing import LOSS_TOLERANT, Uplink, choose_congestion_control
from bbext_node.links.party import Party
from bbext_node.links.secure import SecureSocket, Traffic
from bbext_node.links.tls import pinned_context
from bbext_node.wakeup import Wakeup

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
    `news` is told to a party that does not know this one's certificate, and heard from such a one.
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
        news: notices.News | None = None,
    ) -> None:
        self.me = me
        self.traffic: dict[int, Traffic] = {}
        self.refused_handshakes = 0
        self._pem = pem
        self._news = news and notices.Notices(news, pem)
        self._parties: dict[int, Party] = {}
        self._owners: dict[bytes, int] = {}
        self._callers: dict[int, trio.CancelScope] = {}
        self._changed = Wakeup()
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
        self._health = Health(self._parties, self.traffic)
        places = enumerate(zip(certificates, addresses, strict=True))
        self.link_with({i: Party(f"node {i}", *place, dialled=i > me) for i, place in places})

    def link_with(self, parties: Mapping[int, Party]) -> None:
        """From now on, with these and no others. They include this party."""
        for peer, known in self._parties.items():
            if peer not in parties and peer in self._connections:
                self._connections[peer].close("is no longer one of this chain's validators")
            if peer in self._callers and parties.get(peer, ())[1:] != known[1:]:
                self._callers.pop(peer).cancel()
        self._parties |= parties
        owners = {party.certificate: owner for owner, party in parties.items()}
        if owners != self._owners:
            self._owners = owners
            try:
                self._server = pinned_context(self._pem, list(owners), server=True)
                self._client = pinned_context(self._pem, list(owners), server=False)
            except OSError as error:
                raise NodeError(f"cannot read {self._pem}: {error.strerror or error}") from None
        for peer in sorted(parties.keys() - self.traffic.keys() - {self.me}):
            self.traffic[peer] = Traffic()
            self._health.unlinked(peer, "has not been heard from yet")
        self._changed.notify()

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
            nursery.start_soon(self._start_callers, nursery, listening, listener)
            answer = partial(self._answer, listener)
            await answer_all(incoming, answer, len(self.traffic), self._health)

    async def _start_callers(
        self, nursery: trio.Nursery, listening: Address, listener: Listener
    ) -> None:
        async def call(peer: int, scope: trio.CancelScope) -> None:
            with scope:
                if self._parties[peer].dialled:
                    await self._keep_dialling(peer, nursery, listener)
                else:
                    await self._keep_inquiring(peer, nursery, listening, listener)

        while True:
            for peer in self._owners.values():
                if peer != self.me and self._parties[peer].address and peer not in self._callers:
                    self._callers[peer] = scope = trio.CancelScope()
                    nursery.start_soon(call, peer, scope)
            await self._changed.wait()

    async def _keep_dialling(self, peer: int, nursery: trio.Nursery, listener: Listener) -> None:
        delay = _FIRST_RETRY_SECONDS
        for attempt in itertools.count():
            if peer not in self._connections and (reached := await self._dial(peer, attempt)):
                since = trio.current_time()
                await self._keep(nursery, peer, *reached, listener)
                # A link that breaks at once backs off like a dial that fails.
                if trio.current_time() - since > _LAST_RETRY_SECONDS:
                    delay = _FIRST_RETRY_SECONDS
            await trio.sleep(delay)
            delay = min(2 * delay, _LAST_RETRY_SECONDS)

    async def _keep_inquiring(
        self, peer: int, nursery: trio.Nursery, listening: Address, listener: Listener
    ) -> None:
        traffic = self.traffic[peer]
        await trio.sleep(INQUIRY_SECONDS)
        for attempt in itertools.count():
            received = traffic.bytes_received
            reached = None if peer in self._connections else await self._dial(peer, attempt)
            if reached and reached[1].keep:
                await self._keep(nursery, peer, *reached, listener)
                reached = None
            elif reached:
                reached[0].tcp.socket.close()
            await trio.sleep(INQUIRY_SECONDS)
            if reached and traffic.bytes_received == received:
                self._report(
                    peer,
                    f"is up, but its dials do not reach this node, which listens on {listening}; "
                    "check peers.addresses there, and any firewall",
                )
                if self._news:
                    # It may be dialling an address that this node has left.
                    await self._news.tell(self._parties[peer], attempt)

    async def _keep(
        self,
        nursery: trio.Nursery,
        peer: int,
        link: SecureSocket,
        theirs: Greeting,
        listener: Listener,
    ) -> None:
        """Wait while a dialled link is served. It outlasts its caller, whose address may change."""
        ended = trio.Event()

        async def serve() -> None:
            with link.tcp.socket:
                await self._serve(peer, link, theirs, listener)
            ended.set()

        nursery.start_soon(serve)
        await ended.wait()

    async def _dial(self, peer: int, attempt: int) -> tuple[SecureSocket, Greeting] | None:
        """A link to `peer`, which the caller closes. A failure is reported."""
        party = self._parties[peer]
        assert party.address
        try:
            tcp = await connect(party.address, attempt)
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
                    other = self._parties[owner].name
                    raise Refusal(f"is the wrong node: {other} answers; check peers.addresses")
                await link.send(self._greeting.encode())
                theirs = await self._greeting.receive(link)
                self._greeting.agree(theirs)
                reached = link, theirs
            if not reached:
                raise TimeoutError
        except (OSError, Refusal) as error:
            self.refused_handshakes += 1
            self._report(peer, explain(error))
            if self._news and is_rejection(error):
                await self._news.tell(party, attempt)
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
        own, other = self._parties[self.me].name, self._parties[peer].name
        if peer not in self._connections:
            self._health.unlinked(peer, f"is linked to another process that runs {own}")
        self._health.warn(
            ("twin", self.me),
            f"two processes run {own}: {other} is linked to another one with this "
            "node's keys; stop one of them",
        )
        await trio.sleep(TWIN_RETRY_SECONDS)

    async def _answer(self, listener: Listener, visitor: Visitor) -> None:
        self._tune(visitor.tcp)
        peer = theirs = None
        failure: Exception = TimeoutError()
        with visitor.handshake(), trio.move_on_after(HANDSHAKE_SECONDS):
            try:
                if self._news and await self._news.hear(visitor.tcp):
                    return
                link = SecureSocket(visitor.tcp, self._server, server=True)
                if (owner := await self._identify(link)) == self.me:
                    raise Refusal("has this node's own key")
                peer = owner
                theirs = await self._greet_back(peer, link, visitor.host)
            except (OSError, Refusal) as error:
                failure = error
        if peer is None or theirs is None:
            self._refuse(peer, visitor.host, failure)
        elif theirs.keep and not theirs.twin:
            await self._serve(peer, link, theirs, listener)

    async def _identify(self, link: SecureSocket) -> int:
        if (owner := self._owners.get(await link.handshake())) is None:
            raise Refusal("shows a certificate that is not a validator's of this chain")
        return owner

    async def _greet_back(self, peer: int, link: SecureSocket, host: str) -> Greeting:
        """The dialler's greeting, with `twin` and `keep` as in this node's reply."""
        try:
            theirs = await self._greeting.receive(link)
            self._greeting.agree(theirs)
        except Refusal:
            await link.send(self._greeting.encode())
            raise
        held, party = self._connections.get(peer), self._parties[peer]
        twin = held is not None and held.process != theirs.process and await held.is_alive()
        if twin:
            self._health.warn(
                ("twin", peer),
                f"two processes run {party.name}: one is linked, and another dials from {host} "
                "with the same keys; stop one of them",
            )
        keep = not (party.dialled and party.address)
        await link.send(replace(self._greeting, twin=twin, keep=keep).encode())
        return replace(theirs, twin=twin, keep=keep)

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
        if self._parties[peer].certificate not in self._owners:
            return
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

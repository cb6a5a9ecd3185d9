"""Authenticates a TCP connection as a link with a known party, at either end.

After the TLS handshake both ends send a greeting, so that parties of different chains, or with no
version in common, never exchange a frame. When a second process shows a linked party's key, the
first keeps the link if it still answers.
"""

import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import trio
from msgspec.structs import replace

from bbext_node.address import Address
from bbext_node.errors import NodeError
from bbext_node.links.connection import Connection
from bbext_node.links.dialling import connect
from bbext_node.links.greeting import Greeting
from bbext_node.links.health import Health
from bbext_node.links.listener import Visitor
from bbext_node.links.notices import News, Notices
from bbext_node.links.pacing import LOSS_TOLERANT, choose_congestion_control
from bbext_node.links.party import Party
from bbext_node.links.secure import SecureSocket
from bbext_node.links.tls import pinned_context
from bbext_node.links.transport_errors import Refusal, explain, is_rejection

HANDSHAKE_SECONDS = 10
"""For TLS and the greetings: three round trips, with room for lost packets and a busy peer."""
TWIN_RETRY_SECONDS = 5.0
"""How often a second process with this node's keys asks whether the first has stopped."""

logger = logging.getLogger(__name__)


class Greeted(NamedTuple):
    peer: int
    link: SecureSocket
    theirs: Greeting


class Handshakes:
    """Dials and answers for the mesh, which keeps `parties` and `connections` up to date."""

    def __init__(
        self,
        me: int,
        pem: Path,
        greeting: Greeting,
        parties: Mapping[int, Party],
        connections: Mapping[int, Connection],
        health: Health,
        congestion_control: str | None,
        news: News | None,
    ) -> None:
        self.greeting = greeting
        self.owners: dict[bytes, int] = {}
        """The party of each TLS certificate that is let in."""
        self.refused = 0
        self._me = me
        self._pem = pem
        self._parties = parties
        self._connections = connections
        self._health = health
        self._congestion_control = congestion_control
        self._news = news and Notices(news, pem)

    def admit(self, parties: Mapping[int, Party]) -> None:
        """From now on, let in these parties and no others."""
        owners = {party.certificate: owner for owner, party in parties.items()}
        if owners != self.owners:
            self.owners = owners
            try:
                self._server = pinned_context(self._pem, list(owners), server=True)
                self._client = pinned_context(self._pem, list(owners), server=False)
            except OSError as error:
                raise NodeError(f"cannot read {self._pem}: {error.strerror or error}") from None

    async def probe(self, address: Address, attempt: int) -> int | None:
        """Return the party that answers at `address`, if any, and hang up. Nothing is reported."""
        with suppress(OSError, UnicodeError, Refusal):
            tcp = await connect(address, attempt)
            with tcp.socket, trio.move_on_after(HANDSHAKE_SECONDS):
                return await self._identify(SecureSocket(tcp, self._client, server=False))
        return None

    async def dial(
        self, peer: int, address: Address, attempt: int, *, bulk: bool = False
    ) -> Greeted | None:
        """Return a link to `peer`, which the caller closes. A failure is reported."""
        moved = "" if address == self._parties[peer].address else f"has moved to {address}, and "
        try:
            tcp = await connect(address, attempt)
        except (OSError, UnicodeError) as error:
            self.report(peer, moved + explain(error))
            return None
        reached = None
        try:
            with trio.move_on_after(HANDSHAKE_SECONDS):
                self.tune(tcp)
                link = SecureSocket(tcp, self._client, server=False)
                # Checked before the greeting, which would make the wrong node drop its real link.
                if (owner := await self._identify(link)) != peer:
                    other = self._parties[owner].name
                    raise Refusal(f"is the wrong node: {other} answers; check peers.addresses")
                await link.send(replace(self.greeting, bulk=bulk).encode())
                theirs = await self.greeting.receive(link)
                self.greeting.agree(theirs)
                reached = Greeted(peer, link, theirs)
            if not reached:
                raise TimeoutError
        except (OSError, Refusal) as error:
            self.refused += 1
            self.report(peer, moved + explain(error))
            if is_rejection(error):
                await self.tell_news(peer, address, attempt)
            return None
        finally:
            if not reached:
                tcp.socket.close()
        if theirs.twin:
            tcp.socket.close()
            await self._give_way(peer)
            return None
        return reached

    async def answer(self, visitor: Visitor) -> Greeted | None:
        """Authenticate and greet a caller. Return the connection if it is to be a party's link."""
        self.tune(visitor.tcp)
        peer = theirs = None
        failure: Exception = TimeoutError()
        with visitor.handshake(), trio.move_on_after(HANDSHAKE_SECONDS):
            try:
                if self._news and await self._news.hear(visitor.tcp):
                    return None
                link = SecureSocket(visitor.tcp, self._server, server=True)
                peer = await self._identify(link)
                theirs = await self._greet_back(peer, link, visitor.host)
            except (OSError, Refusal) as error:
                failure = error
        if peer is None or theirs is None:
            self._refuse(peer, visitor.host, failure)
            return None
        return Greeted(peer, link, theirs) if theirs.keep and not theirs.twin else None

    async def tell_news(self, peer: int, address: Address, attempt: int) -> None:
        if self._news:
            await self._news.tell(self._parties[peer].certificate, address, attempt)

    def tune(self, tcp: trio.SocketStream | trio.SocketListener) -> str:
        """Choose the congestion control, and return the one that is now in use."""
        return choose_congestion_control(tcp, self._congestion_control or LOSS_TOLERANT)

    def report(self, peer: int, cause: str) -> None:
        """Tell the operator why `peer` has no link, unless it has one by now."""
        if peer not in self._connections:
            self._health.unlinked(peer, cause, log=True)

    async def _give_way(self, peer: int) -> None:
        """Warn that `peer` is linked to another process with this node's keys, and wait."""
        own, other = self._parties[self._me].name, self._parties[peer].name
        if peer not in self._connections:
            self._health.unlinked(peer, f"is linked to another process that runs {own}")
        self._health.warn(
            ("twin", self._me),
            f"two processes run {own}: {other} is linked to another one with this "
            "node's keys; stop one of them",
        )
        await trio.sleep(TWIN_RETRY_SECONDS)

    async def _identify(self, link: SecureSocket) -> int:
        if (owner := self.owners.get(await link.handshake())) is None:
            raise Refusal("shows a TLS certificate that is not a validator's of this chain")
        return owner

    async def _greet_back(self, peer: int, link: SecureSocket, host: str) -> Greeting:
        """Read and answer the dialler's greeting. Return it with our reply's `twin` and `keep`."""
        try:
            theirs = await self.greeting.receive(link)
            self.greeting.agree(theirs)
        except Refusal:
            await link.send(self.greeting.encode())
            raise
        if peer == self._me:
            raise Refusal("has this node's own key")
        held, party = self._connections.get(peer), self._parties[peer]
        if theirs.bulk:
            await link.send(replace(self.greeting, bulk=True).encode())
            return replace(theirs, twin=False, keep=True)
        twin = held is not None and held.process != theirs.process and await held.is_alive()
        if twin:
            self._health.warn(
                ("twin", peer),
                f"two processes run {party.name}: one is linked, and another dials from {host} "
                "with the same keys; stop one of them",
            )
        keep = not (party.dialled and party.address)
        await link.send(replace(self.greeting, twin=twin, keep=keep).encode())
        return replace(theirs, twin=twin, keep=keep)

    def _refuse(self, peer: int | None, host: str, failure: Exception) -> None:
        if peer is not None and isinstance(failure, ConnectionError):
            # A party that hangs up after the TLS handshake has only probed this address.
            return
        self.refused += 1
        if peer is not None and peer != self._me and isinstance(failure, Refusal):
            self.report(peer, explain(failure))
        elif self.refused.bit_count() == 1:
            logger.warning(
                "failed peer handshakes so far: %d; the last caller, at %s, %s",
                self.refused,
                host,
                explain(failure).partition(";")[0],
            )

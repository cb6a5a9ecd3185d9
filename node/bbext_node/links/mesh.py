"""Keeps one link to every other party, and makes it again when it breaks.

Of two parties, one has the job of dialling. If the other waits in vain, it *inquires*: it dials
too, but only to greet, and so learns what to tell its operator. An inquiry becomes the link if the
far end says that it will not dial.

A frame sent while its peer is not connected is dropped, and so is the queue of a connection that
breaks: the user of the mesh sends what still matters again in `on_connect`.
"""

import itertools
import logging
import math
import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Protocol

import trio

from bbext_chain.core.limits import Backoff
from bbext_node.address import Address
from bbext_node.links.connection import BROKEN_FRAMING, Connection, keep_alive
from bbext_node.links.greeting import HIGHEST_VERSION, LOWEST_VERSION, Greeting
from bbext_node.links.handshakes import Greeted, Handshakes
from bbext_node.links.health import Health
from bbext_node.links.listener import Visitor, answer_all
from bbext_node.links.locator import Locator
from bbext_node.links.notices import News
from bbext_node.links.pacing import LOSS_TOLERANT, Uplink
from bbext_node.links.party import Party
from bbext_node.links.poller import Poller
from bbext_node.links.secure import Traffic
from bbext_node.wakeup import Wakeup

INQUIRY_SECONDS = 2.0
"""How long a party waits to be dialled before it inquires: two of the dialler's longest pauses."""

_FIRST_RETRY_SECONDS = 0.05
"""Short, since most links that break can be made again at once."""
_LONGEST_RETRY_SECONDS = 1.0
"""A peer that comes back is linked within a second, and one that is down costs a dial a second."""
_LONGEST_BULK_RETRY_SECONDS = 60.0
"""A link works without its bulk connection, so a firewall that allows only one is seldom asked."""

logger = logging.getLogger(__name__)


class Listener(Protocol):
    """Called from the mesh's tasks. A peer is not read from while `on_frame` runs."""

    def on_connect(self, peer: int) -> None: ...
    def on_frame(self, peer: int, frame: bytes) -> None: ...
    def on_disconnect(self, peer: int, broke_framing: bool) -> None: ...


class Mesh:
    """The links of party `me` to the owners of the TLS `certificates`. `pem` holds its own.

    `addresses` starts with one for each of them. Any more are fallback addresses: see `Locator`.
    `rules` is the newest chain rules that this program knows. Peers read it in their `traffic`.
    `congestion_control` names one of Linux's. The default is BBR, where the system allows it.
    `news` is sent to a party that rejects this one's TLS certificate: see `Notices`.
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
        news: News | None = None,
    ) -> None:
        self.me = me
        self.traffic: dict[int, Traffic] = {}
        self._parties: dict[int, Party] = {}
        self._callers: dict[int, trio.CancelScope] = {}
        self._changed = Wakeup()
        self._unlinked = Wakeup()
        greeting = Greeting(
            lowest=LOWEST_VERSION,
            highest=HIGHEST_VERSION,
            network=network_id,
            rules=rules,
            process=secrets.token_bytes(16),
            renews=True,
            takes_bulk=True,
        )
        self._congestion_control = congestion_control
        self._poller = Poller()
        self._newly_linked_at = -math.inf
        """When a party was last linked for the first time."""
        self._connect = partial(
            Connection,
            poller=self._poller,
            uplink=Uplink(),
            max_frame=max_frame,
            max_queued=max_queued,
        )
        self._connections: dict[int, Connection] = {}
        self._health = Health(self._parties, self.traffic)
        self._handshakes = Handshakes(
            me,
            pem,
            greeting,
            self._parties,
            self._connections,
            self._health,
            congestion_control,
            news,
        )
        founders = len(certificates)
        self._locator = Locator(me, addresses, founders, self._connections, self._handshakes.probe)
        places = enumerate(zip(certificates, addresses[:founders], strict=True))
        self.link_with({i: Party(f"node {i}", *place, dialled=i > me) for i, place in places})

    @property
    def refused_handshakes(self) -> int:
        return self._handshakes.refused

    def link_with(self, parties: Mapping[int, Party]) -> None:
        """From now on, link with these parties and no others. They include this one."""
        for peer, known in self._parties.items():
            if peer not in parties and peer in self._connections:
                self._connections[peer].close("is no longer one of this chain's validators")
            same_place = peer in parties and parties[peer]._replace(name=known.name) == known
            if peer in self._callers and not same_place:
                self._callers.pop(peer).cancel()
        self._parties |= parties
        self._handshakes.admit(parties)
        self._locator.seek(parties)
        for peer in sorted(parties.keys() - self.traffic.keys() - {self.me}):
            self.traffic[peer] = Traffic()
            self._health.unlinked(peer, "has not been heard from yet")
        self._changed.notify()

    def queued(self, peer: int) -> int:
        """The bytes that wait to be sent to `peer`."""
        return self._connections[peer].queued if peer in self._connections else 0

    def send(self, peer: int, frame: bytes, urgent: bool = False) -> None:
        if peer in self._connections:
            self._connections[peer].send(frame, urgent=urgent)

    def warnings(self) -> list[str]:
        """What an operator should put right, besides each peer's `problem`."""
        return self._health.warnings()

    async def run(self, incoming: trio.SocketListener, listener: Listener) -> None:
        self._report_congestion_control(self._handshakes.tune(incoming))
        listening = Address(*incoming.socket.getsockname()[:2])
        async with trio.open_nursery() as nursery:
            await nursery.start(self._poller.run)
            nursery.start_soon(keep_alive, self._connections.values())
            nursery.start_soon(self._start_callers, nursery, listening, listener)
            nursery.start_soon(self._locator.run)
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
            for peer in self._handshakes.owners.values():
                if peer != self.me and self._parties[peer].address and peer not in self._callers:
                    self._callers[peer] = scope = trio.CancelScope()
                    nursery.start_soon(call, peer, scope)
            await self._changed.wait()

    async def _keep_dialling(self, peer: int, nursery: trio.Nursery, listener: Listener) -> None:
        backoff = Backoff(_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
        for attempt in itertools.count():
            if reached := await self._dial_unless_linked(peer, attempt):
                since = trio.current_time()
                await self._keep(nursery, reached, listener)
                # A link that breaks at once backs off like a dial that fails.
                if trio.current_time() - since > _LONGEST_RETRY_SECONDS:
                    backoff.reset()
            await trio.sleep(backoff.next())

    async def _keep_inquiring(
        self, peer: int, nursery: trio.Nursery, listening: Address, listener: Listener
    ) -> None:
        traffic = self.traffic[peer]
        await trio.sleep(INQUIRY_SECONDS)
        # While a large chain starts, the dial is only late, and an inquiry would double the work.
        while trio.current_time() < (calm := self._newly_linked_at + INQUIRY_SECONDS):
            await trio.sleep_until(calm)
        for attempt in itertools.count():
            await self._until_unlinked(peer)
            received = traffic.bytes_received
            reached = await self._dial_unless_linked(peer, attempt)
            if reached and reached.theirs.keep:
                await self._keep(nursery, reached, listener)
                reached = None
            elif reached:
                reached.link.tcp.socket.close()
            await trio.sleep(INQUIRY_SECONDS)
            if reached and traffic.bytes_received == received:
                self._handshakes.report(
                    peer,
                    f"is up, but its dials do not reach this node, which listens on {listening}; "
                    "put this node's address into peers.addresses there, and check any firewall",
                )
                # It may be dialling an address that this node has left.
                address = await self._locator.locate(peer, attempt)
                await self._handshakes.tell_news(peer, address, attempt)

    async def _until_unlinked(self, peer: int) -> None:
        """Return once `peer` has no link, and has had time to dial again."""
        while peer in self._connections:
            await self._unlinked.wait()
            if peer not in self._connections:
                await trio.sleep(INQUIRY_SECONDS)

    async def _dial_unless_linked(self, peer: int, attempt: int) -> Greeted | None:
        if peer in self._connections:
            return None
        address = await self._locator.locate(peer, attempt)
        reached = await self._handshakes.dial(peer, address, attempt)
        if reached and address != (party := self._parties[peer]).address:
            self._health.log(
                ("moved", peer),
                f"{party.name} does not answer at {party.address}, and was found at {address}",
            )
        return reached

    async def _keep(self, nursery: trio.Nursery, greeted: Greeted, listener: Listener) -> None:
        """Serve a dialled link until it ends, in a task that a change of address leaves alone."""
        ended = trio.Event()

        async def serve() -> None:
            with greeted.link.tcp.socket:
                await self._serve(greeted, listener, dialled=True)
            ended.set()

        nursery.start_soon(serve)
        await ended.wait()

    async def _answer(self, listener: Listener, visitor: Visitor) -> None:
        greeted = await self._handshakes.answer(visitor)
        if greeted and not greeted.theirs.bulk:
            await self._serve(greeted, listener, dialled=False)
        elif greeted and (main := self._connections.get(greeted.peer)):
            await self._serve_bulk(greeted, main, listener)

    async def _serve(self, greeted: Greeted, listener: Listener, *, dialled: bool) -> None:
        peer, link, theirs = greeted
        if self._parties[peer].certificate not in self._handshakes.owners:
            return
        if replaced := self._connections.pop(peer, None):
            replaced.close()
            listener.on_disconnect(peer, False)
        link.traffic = traffic = self.traffic[peer]
        if traffic.version is None:
            self._newly_linked_at = trio.current_time()
        traffic.version, traffic.rules = self._handshakes.greeting.agree(theirs), theirs.rules
        connection = self._connect(link, theirs, partial(self._health.check_clock, peer))
        self._connections[peer] = connection
        self._health.linked(peer)
        listener.on_connect(peer)
        async with trio.open_nursery() as nursery:
            if dialled and theirs.takes_bulk:
                nursery.start_soon(self._dial_bulk, greeted, connection, listener)
            await connection.run(partial(listener.on_frame, peer))
            nursery.cancel_scope.cancel()
        if self._connections.get(peer) is connection:
            del self._connections[peer]
            self._unlinked.notify()
            self._locator.on_disconnect(peer)
            self._health.unlinked(peer, connection.ending)
            listener.on_disconnect(peer, connection.ending == BROKEN_FRAMING)

    async def _dial_bulk(self, first: Greeted, main: Connection, listener: Listener) -> None:
        """Give a far link its bulk connection. Until that works, the main one carries all."""
        backoff, greeted = Backoff(_LONGEST_RETRY_SECONDS, _LONGEST_BULK_RETRY_SECONDS), None
        while main.is_far and not main.bulk:
            with suppress(OSError):
                address = Address(*first.link.tcp.socket.getpeername()[:2])
                greeted = await self._handshakes.dial(first.peer, address, 0, bulk=True)
            if greeted:
                with greeted.link.tcp.socket:
                    await self._serve_bulk(greeted, main, listener)
            greeted = None
            await trio.sleep(backoff.next())

    async def _serve_bulk(self, greeted: Greeted, main: Connection, listener: Listener) -> None:
        peer, link, theirs = greeted
        if theirs.bulk and theirs.process == main.process and not (main.bulk or main.ending):
            link.traffic = self.traffic[peer]
            bulk = self._connect(link, theirs, lambda _: None, main=main)
            await bulk.run(partial(listener.on_frame, peer))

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

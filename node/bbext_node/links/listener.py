"""Accepts connections at the peer port, and bounds those that are not yet authenticated.

Anyone can connect, so these get at most a quarter of the descriptors, or one for each peer.
"""

import resource
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

import trio

from bbext_node.links.health import Health

MAX_HANDSHAKES = 300
"""Room for all 256 validators of the largest chain to dial at once."""

_PAUSE_SECONDS = 0.1
"""After `accept` fails, as it does without descriptors, so that the loop does not spin."""


class Visitor:
    """An accepted connection from `host`. It counts against the bound until it is `identified`."""

    def __init__(self, tcp: trio.SocketStream) -> None:
        self.tcp = tcp
        try:
            self.host = str(tcp.socket.getpeername()[0]).removeprefix("::ffff:")
        except OSError:
            self.host = "an unknown address"
        self.eviction = trio.CancelScope()
        self.identified = trio.Event()

    @contextmanager
    def handshake(self) -> Iterator[None]:
        """Run the handshake in this block, which is cancelled if a newer connection needs room."""
        try:
            with self.eviction:
                yield
        finally:
            self.identified.set()


async def answer_all(
    incoming: trio.SocketListener,
    answer: Callable[[Visitor], Awaitable[None]],
    peers: int,
    health: Health,
) -> None:
    """Run `answer` for each connection, and close the connection after it."""
    descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    places = max(min(MAX_HANDSHAKES, descriptors // 4), peers, 1)
    waiting: list[Visitor] = []

    async def serve(visitor: Visitor) -> None:
        with visitor.tcp.socket:
            await answer(visitor)

    async with incoming, trio.open_nursery() as nursery:
        while True:
            try:
                visitor = Visitor(await incoming.accept())
            except OSError as error:
                health.warn("accept", f"cannot take a connection at the peer port: {error}")
                await trio.sleep(_PAUSE_SECONDS)
            else:
                await _make_room(waiting, places)
                waiting.append(visitor)
                nursery.start_soon(serve, visitor)


async def _make_room(waiting: list[Visitor], places: int) -> None:
    waiting[:] = [visitor for visitor in waiting if not visitor.identified.is_set()]
    if len(waiting) >= places:
        # The oldest from the host with the most gives way, so strangers cannot keep a member out.
        crowds = Counter(visitor.host for visitor in waiting)
        oldest = max(waiting, key=lambda visitor: crowds[visitor.host])
        oldest.eviction.cancel()
        await oldest.identified.wait()

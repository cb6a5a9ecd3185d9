"""Meshes on real loopback sockets, and bare connections to them."""

from contextlib import asynccontextmanager, suppress

import msgspec
import trio

from bbext_node.address import Address, listen
from bbext_node.links.mesh import Mesh
from bbext_node.links.tls import make_identity, pinned_context
from bbext_node.wakeup import Wakeup
from bbext_tools.cluster import free_base_port

NETWORK = b"n" * 32


def greeting(**changes):
    body = msgspec.msgpack.encode(
        {"lowest": 2, "highest": 2, "network": NETWORK, "rules": 0} | changes
    )
    return b"BBPV" + len(body).to_bytes(2) + body


GREETING = greeting()


class Events(list):
    def __init__(self):
        self._changed = Wakeup()

    def on_connect(self, peer):
        self._note("connect", peer)

    def on_frame(self, peer, frame):
        self._note("frame", peer, bytes(frame))

    def on_disconnect(self, peer, broke_framing):
        self._note("disconnect", peer, broke_framing)

    def _note(self, *event):
        self.append(event)
        self._changed.notify()

    async def wait_for(self, *event):
        while event not in self:
            await self._changed.wait()


class World:
    """Parties from 0 to n - 1. Identity n is a stranger's."""

    def __init__(self, folder, n=2):
        base = free_base_port(n + 2)
        *self.addresses, self.spare, self.second_spare = (
            Address("127.0.0.1", base + i) for i in range(n + 2)
        )
        identities = [make_identity(f"party {party}") for party in range(n + 1)]
        self.certificates = [identity.certificate for identity in identities[:n]]
        self.pems = [folder / f"{party}.pem" for party in range(n + 1)]
        for pem, identity in zip(self.pems, identities, strict=True):
            pem.write_bytes(identity.pem)

    @asynccontextmanager
    async def party(self, me, identity=None, at=None, **options):
        usual = {
            "addresses": self.addresses,
            "certificates": self.certificates,
            "network_id": NETWORK,
        }
        pem = self.pems[me if identity is None else identity]
        links = Mesh(me=me, pem=pem, max_frame=2**21, max_queued=2**22, **usual | options)
        events = Events()
        with listen(at or self.addresses[me]) as socket:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(links.run, trio.SocketListener(socket), events)
                yield links, events
                nursery.cancel_scope.cancel()

    async def dial(self, context=None, greeting=GREETING):
        """A bare connection to party 1, by default as party 0."""
        context = context or pinned_context(self.pems[0], self.certificates, server=False)
        tcp = await trio.open_tcp_stream(*self.addresses[1])
        stream = trio.SSLStream(tcp, context, https_compatible=True)
        with suppress(trio.BrokenResourceError):
            await stream.send_all(greeting)
        return stream


async def until_closed(stream):
    async with stream:
        with suppress(trio.BrokenResourceError):
            async for _ in stream:
                pass


async def until(condition):
    while not (value := condition()):
        await trio.sleep(0.005)
    return value


async def until_problem(links, peer, words):
    await until(lambda: words in (links.traffic[peer].problem or ""))
    return links.traffic[peer].problem

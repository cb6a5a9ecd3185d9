"""Loopback TCP proxies between validators, which can cut or stall any link without root."""

import contextlib
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import combinations

import msgspec
import trio

from bbext_node.address import Address
from bbext_node.home.folder import CONFIG
from bbext_node.wakeup import Wakeup
from bbext_tools.cluster import Cluster

Link = tuple[int, int]
"""Two nodes, the lower index first."""

_READ_BYTES = 256 * 1024


class Switchboard:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self.links: list[Link] = list(combinations(cluster.nodes, 2))
        self._cut: set[Link] = set()
        self._stalled: set[Link] = set()
        self._changed = Wakeup()

    async def start(self, nursery: trio.Nursery) -> None:
        """Open a proxy for each link, and point the config of the node that dials at it."""
        configs = self._cluster.configs
        routes = [list(config.peers.addresses) for config in configs]
        for link in self.links:
            listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
            routes[link[0]][link[1]] = str(Address(*listeners[0].socket.getsockname()))
            nursery.start_soon(trio.serve_listeners, partial(self._relay, link), listeners)
        for node, (config, addresses) in enumerate(zip(configs, routes, strict=True)):
            peers = msgspec.structs.replace(config.peers, addresses=addresses)
            rerouted = msgspec.structs.replace(config, peers=peers)
            (self._cluster.folder(node) / CONFIG).write_bytes(rerouted.to_toml())

    @contextlib.contextmanager
    def broken(self, links: Iterable[Link], *, silently: bool) -> Iterator[None]:
        """Close these links, losing what is in flight, or hold their bytes back `silently`."""
        chosen = self._stalled if silently else self._cut
        chosen.update(links)
        self._changed.notify()
        try:
            yield
        finally:
            chosen.clear()
            self._changed.notify()

    async def _relay(self, link: Link, near: trio.SocketStream) -> None:
        try:
            far = await trio.open_tcp_stream(
                *Address.parse(self._cluster.configs[link[1]].peers.listen)
            )
        except OSError:
            return
        async with far, trio.open_nursery() as nursery:
            nursery.start_soon(self._pump, link, near, far, nursery.cancel_scope)
            nursery.start_soon(self._pump, link, far, near, nursery.cancel_scope)
            while link not in self._cut:
                await self._changed.wait()
            nursery.cancel_scope.cancel()

    async def _pump(
        self, link: Link, source: trio.abc.Stream, sink: trio.abc.Stream, both: trio.CancelScope
    ) -> None:
        with contextlib.suppress(trio.BrokenResourceError, trio.ClosedResourceError):
            while data := await source.receive_some(_READ_BYTES):
                while link in self._stalled:
                    await self._changed.wait()
                await sink.send_all(data)
        both.cancel()

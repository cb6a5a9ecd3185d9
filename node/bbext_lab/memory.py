"""Real nodes with real files, on in-memory links. Run it on a virtual clock.

A crash here is a power cut: what a node has not synced is lost or torn. Every frame is watched, and
`problems` names each honest node that has contradicted itself, been reported as faulty or failed.
"""

import logging
import math
import shutil
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from itertools import combinations
from pathlib import Path
from random import Random
from typing import Any, cast
from unittest.mock import patch

import trio

from bbext_chain.ledger.transaction import Transaction
from bbext_client.home import CLIENT_KEY, read_key
from bbext_lab.chaos.load import signed_write
from bbext_lab.memory_links import MemoryMesh, Uplinks, Wire
from bbext_lab.power import Disks
from bbext_node import frames
from bbext_node.errors import first_cause
from bbext_node.home.folder import DATA, NodeHome
from bbext_node.node import Node, open_node
from bbext_node.peers import LinkId
from bbext_node.wakeup import Wakeup
from bbext_tools.dealer import Plan, create_chain, node_folder

LATENCY = 0.005

Filter = Callable[[int, frames.Frame], Iterable[frames.Frame]]


class Stuck(AssertionError):
    """What should have happened by now has not."""


class Network:
    """Makes a chain in `home`. `exits` ends the simulated disks and clock when it is closed."""

    def __init__(
        self, home: Path, nursery: trio.Nursery, exits: ExitStack, plan: Plan, random: Random
    ) -> None:
        self.home = home
        self.genesis = create_chain(home, plan)
        self.members = list(self.genesis.committee.members)
        """Every node that has a folder. A newcomer gets the next number."""
        self.homes = [NodeHome.load(self.folder(i)) for i in self.members]
        self.nodes: dict[int, Node] = {}
        self.removed: set[int] = set()
        """The nodes that have stopped because they were removed."""
        self.wires: dict[tuple[int, int], Wire] = {}
        self.uplinks = Uplinks()
        self.latency = LATENCY
        """Of the links that are made from now on."""
        self.faulty: set[int] = set()
        self.filters: dict[int, Filter] = {}
        """By sender: from a recipient and a decoded frame to the frames that really leave."""
        self.sent: list[tuple[float, int, int, frames.Frame]] = []
        self.acknowledged: list[bytes] = []
        self.accepted_by: dict[bytes, int] = {}
        self.contradictions: list[object] = []
        self.blames: set[tuple[int, int, str]] = set()
        self.failures: dict[int, BaseException] = {}
        self.random = random
        self.disks = exits.enter_context(Disks(home))
        self._key = read_key(home / CLIENT_KEY)
        self._nursery = nursery
        self._said: dict[object, bytes] = {}
        self._cut: set[tuple[int, int]] = set()
        self._owners = {home.certificate: node for node, home in enumerate(self.homes)}
        self._links: dict[tuple[int, int], tuple[trio.CancelScope, int, int]] = {}
        self._relink = Wakeup()
        self._stale_links = False
        nursery.start_soon(self._follow_changes)
        self._running: dict[int, tuple[trio.CancelScope, trio.Event]] = {}
        clock, start = trio.lowlevel.current_clock(), time.time_ns()
        exits.enter_context(patch("time.time_ns", lambda: start + int(clock.current_time() * 1e9)))
        exits.enter_context(patch.object(logging.getLogger("bbext_node.peers"), "disabled", True))

    def folder(self, node: int) -> Path:
        return node_folder(self.home, node)

    def add(self) -> int:
        """Take in a newcomer, whose folder has been made at the next number."""
        self.members.append(node := len(self.members))
        self.homes.append(NodeHome.load(self.folder(node)))
        self._owners[self.homes[node].certificate] = node
        return node

    async def start(self, *nodes: int) -> None:
        for node in nodes or self.members:
            await self._nursery.start(self._run, node)
        self._rewire()

    def crash(self, *nodes: int) -> None:
        """Nothing more leaves these nodes from this instant. `stopped` waits for the rest."""
        for node in nodes:
            if node in self.nodes:
                self.disks.cut(self.folder(node) / DATA, self.random)
            self._running[node][0].cancel()
        self._rewire()

    async def stopped(self, *nodes: int) -> None:
        for node in nodes:
            await self._running[node][1].wait()

    async def kill(self, *nodes: int) -> None:
        self.crash(*nodes)
        await self.stopped(*nodes)

    async def wipe(self, node: int) -> None:
        await self.kill(node)
        shutil.rmtree(self.folder(node) / DATA)

    def isolate(self, node: int) -> None:
        self._cut |= {pair for pair in combinations(self.members, 2) if node in pair}
        self._rewire()

    def heal(self) -> None:
        self._cut.clear()
        self._rewire()

    def send(self, source: int, target: int, data: bytes) -> None:
        if (source, target) in self.wires:
            frame = frames.decode(data)
            assert frame is not None
            for passed in (
                self.filters[source](target, frame) if source in self.filters else [frame]
            ):
                self.inject(source, target, passed)

    def inject(self, source: int, target: int, frame: frames.Frame) -> None:
        if wire := self.wires.get((source, target)):
            data = frames.encode(frame)
            wire.send(data)
            self.sent.append((trio.current_time(), source, target, frame))
            if isinstance(frame, frames.Packet | frames.Vote) and source not in self.faulty:
                place = (source, frame.height, getattr(frame, "serial", "vote"))
                if self._said.setdefault(place, data) != data:
                    self.contradictions.append(place)

    def frames(self, kind: Any, source: int | None = None, target: int | None = None) -> list[Any]:
        return [
            frame
            for _, a, b, frame in self.sent
            if isinstance(frame, kind) and source in (a, None) and target in (b, None)
        ]

    def forget_frames(self) -> None:
        self.sent.clear()
        self._said.clear()

    def height(self, node: int) -> int:
        return self.nodes[node].chain.tip.height

    async def submit(self, node: int, size: int = 10) -> Transaction:
        key = f"key{len(self.acknowledged)}"
        tx = signed_write(self._key, self.genesis.chain_id, key, size, self.random)
        await self.nodes[node].chain.accept([tx])
        self.acknowledged.append(tx.id)
        self.accepted_by[tx.id] = node
        return tx

    async def commit(self, node: int, size: int = 10, within: float = 30) -> float:
        """Submit a transaction, and return the virtual seconds until its node has committed it."""
        started, tx = trio.current_time(), await self.submit(node, size)
        if not await self.nodes[node].chain.wait_for([tx.id], within):
            raise Stuck(f"a write at node {node} does not commit in {within} s; {self.failures}")
        return trio.current_time() - started

    async def grow(self, blocks: int, node: int = 0, size: int = 10) -> None:
        for _ in range(blocks):
            await self.commit(node, size)

    def load(self, node: int, pause: float = 0.1, size: int = 10) -> trio.CancelScope:
        """Keep committing through `node`, until the returned scope is cancelled."""
        scope = trio.CancelScope()

        async def run() -> None:
            with scope:
                while True:
                    await self.commit(node, size, within=math.inf)
                    await trio.sleep(pause)

        self._nursery.start_soon(run)
        return scope

    async def until(self, condition: Callable[[], object], within: float = 30) -> None:
        deadline = trio.current_time() + within
        while not condition():
            if trio.current_time() >= deadline:
                heights = {node: self.height(node) for node in self.nodes}
                raise Stuck(f"not within {within} s; heights {heights}; {self.failures}")
            await trio.sleep(0.02)

    async def settle(self, within: float = 30) -> None:
        """All honest running nodes come to hold one chain with every acknowledged transaction.

        Each is there once, and in the order in which its node accepted it.
        """
        chains = [node.chain for i, node in self.nodes.items() if i not in self.faulty]
        expected = set(self.acknowledged)
        await self.until(
            lambda: (
                len({chain.tip for chain in chains}) == 1
                and chains[0].store.committed(list(expected)) == expected
            ),
            within,
        )
        for chain in chains:
            ids = [entry.id for entry in chain.store.entries(0, chain.store.transaction_count)]
            if len(ids) != len(set(ids)):
                raise AssertionError("a transaction has committed twice")
            for node in set(self.members) - self.faulty:
                own = [i for i in self.acknowledged if self.accepted_by.get(i) == node]
                if [i for i in ids if i in own] != own:
                    raise AssertionError(f"node {node}'s transactions have committed out of order")

    async def problems(self) -> list[str]:
        """Stop all nodes, and say what went wrong."""
        await self.kill(*self.nodes)
        blames = sorted(blame for blame in self.blames if self.faulty.isdisjoint(blame[:2]))
        return [
            *(f"node {node} failed: {error!r}" for node, error in self.failures.items()),
            *(f"a node contradicted itself: {place}" for place in self.contradictions),
            *(f"node {a} reported honest node {b} for {fault}" for a, b, fault in blames),
        ]

    async def _run(self, index: int, task_status: trio.TaskStatus[None]) -> None:
        scope, ended = self._running[index] = trio.CancelScope(), trio.Event()
        parts = index, self._owners, self.wires, self.send, self._note_change
        mesh = cast(Any, partial(MemoryMesh, *parts))
        self.disks.settle(self.folder(index))
        with open_node(self.homes[index], mesh) as node:
            self.nodes[index] = node
            task_status.started()
            try:
                with scope:
                    await node.run(cast(Any, None))
                    self.removed.add(index)
            except* Exception as group:
                self.failures[index] = first_cause(group)
            self.crash(index)
            del self.nodes[index]
        for other, link in self._mesh(node).links.items():
            peer = node.directory.peers.get(LinkId(link))
            self.blames |= {(index, other, fault) for fault in (peer.faults if peer else ())}
        self.disks.power_on(self.folder(index) / DATA)
        ended.set()

    def _mesh(self, node: Node) -> MemoryMesh:
        return cast(MemoryMesh, node.mesh)

    def _note_change(self) -> None:
        self._stale_links = True
        self._relink.notify()

    async def _follow_changes(self) -> None:
        while True:
            while not self._stale_links:
                await self._relink.wait()
            self._stale_links = False
            self._rewire()

    def _rewire(self) -> None:
        up = [node for node in sorted(self.nodes) if not self._running[node][0].cancel_called]
        meshes, wanted = {node: self._mesh(self.nodes[node]) for node in up}, set()
        for pair in set(combinations(up, 2)) - self._cut:
            for near, far in (pair, pair[::-1]):
                if far in meshes[near].sought and near not in meshes[far].links:
                    meshes[near].tell(meshes[far])
                knows = far in meshes[near].links and near in meshes[far].links
                if knows and (far in meshes[near].sought or pair in self._links):
                    wanted.add(pair)
        for a, b in sorted(self._links.keys() - wanted):
            scope, link_at_a, link_at_b = self._links.pop((a, b))
            scope.cancel()
            for near, far, link in ((a, b, link_at_a), (b, a, link_at_b)):
                del self.wires[near, far]
                self.nodes[near].on_disconnect(link, False)
        for a, b in sorted(wanted - self._links.keys()):
            scope, at_a, at_b = trio.CancelScope(), meshes[a].links[b], meshes[b].links[a]
            self._links[a, b] = scope, at_a, at_b
            self._nursery.start_soon(_carry, scope, self._wire(a, b, at_b), self._wire(b, a, at_a))
            self.nodes[a].on_connect(at_a)
            self.nodes[b].on_connect(at_b)

    def _wire(self, source: int, target: int, link: int) -> Wire:
        """`link` is the target's number for the source."""
        node = self.nodes[target]

        def deliver(frame: bytes) -> None:
            if self.wires.get((source, target)) is wire:
                try:
                    node.on_frame(link, frame)
                except Exception as error:
                    self.failures[target] = error
                    self.crash(target)

        wire = Wire(self.uplinks, source, self.latency, node.mesh.traffic[link], deliver)
        self.wires[source, target] = wire
        return wire


async def _carry(scope: trio.CancelScope, *wires: Wire) -> None:
    with scope:
        async with trio.open_nursery() as nursery:
            for wire in wires:
                nursery.start_soon(wire.transmit)
                nursery.start_soon(wire.carry)

"""Real nodes with real files, on in-memory links. Run it on a virtual clock.

A crash here is a power cut: what a node has not synced is lost or torn. Every frame is watched, and
`problems` names each honest node that has contradicted itself, been reported as faulty or failed.
"""

import logging
import math
import shutil
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import dataclass, field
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
from bbext_lab.memory_links import MemoryMesh, Timeline, Uplinks, Wire
from bbext_lab.power import Disks
from bbext_node import frames
from bbext_node.address import Address
from bbext_node.errors import first_cause
from bbext_node.home.folder import DATA, NodeHome
from bbext_node.node import Node, open_node
from bbext_tools.dealer import Plan, create_chain, node_folder

LATENCY = 0.005

Filter = Callable[[int, frames.Frame], Iterable[frames.Frame]]
Pair = tuple[int, int]

_running_node: ContextVar[int | None] = ContextVar("running_node", default=None)
"""Whose code is running, and so whose wall clock it reads."""


class Stuck(AssertionError):
    """What should have happened by now has not."""


@dataclass
class _Process:
    """One run of a node, from its start until its folder is free again."""

    power: trio.CancelScope = field(default_factory=trio.CancelScope)
    ended: trio.Event = field(default_factory=trio.Event)
    clients: trio.Nursery | None = None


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
        self.timeline = Timeline()
        self.wires: dict[Pair, Wire] = {}
        self.uplinks = Uplinks(self.timeline)
        self.latency = LATENCY
        """Of the links that are made from now on, unless `set_latency` has given them their own."""
        self.frames_per_turn = 1
        """The most that such a link delivers before the recipient's tasks run again."""
        self.moved: dict[int, Address] = {}
        """The address of each node that has left its first one."""
        self.deaf: set[int] = set()
        """The nodes that hear of no change of validators, and so never learn of their removal."""
        self.faulty: set[int] = set()
        self.filters: dict[int, Filter] = {}
        """By sender: from a recipient and a decoded frame to the frames that really leave."""
        self.sent: list[tuple[float, int, int, frames.Frame]] = []
        self.on_send: Callable[[int, int, bytes], None] = self._keep_frame
        self.on_start: Callable[[int, Node], None] = lambda *_: None
        self.acknowledged: list[bytes] = []
        self.accepted_by: dict[bytes, int] = {}
        self.contradictions: list[tuple[int, int, object]] = []
        self.blames: set[tuple[int, int, str]] = set()
        self.failures: dict[int, BaseException] = {}
        self.random = random
        self.disks = exits.enter_context(Disks(home))
        self._key = read_key(home / CLIENT_KEY)
        self._nursery = nursery
        self._said: dict[object, bytes] = {}
        self._cut: set[Pair] = set()
        self._apart: set[Pair] = set()
        self._latencies: dict[Pair, float] = {}
        self._clock_errors: defaultdict[int | None, float] = defaultdict(float)
        self._links: dict[Pair, Pair] = {}
        """For each linked pair, the number that each of the two has for the other."""
        self._running: dict[int, _Process] = {}
        self._is_rewiring = self._rewire_is_due = False
        self._clock, self._start_ns = trio.lowlevel.current_clock(), time.time_ns()
        nursery.start_soon(self.timeline.run)
        exits.enter_context(patch("time.time_ns", self._wall_clock))
        exits.enter_context(patch.object(logging.getLogger("bbext_node.peers"), "disabled", True))

    def folder(self, node: int) -> Path:
        return node_folder(self.home, node)

    def add(self) -> int:
        """Take in a newcomer, whose folder has been made at the next number."""
        self.members.append(node := len(self.members))
        self.homes.append(NodeHome.load(self.folder(node)))
        return node

    async def start(self, *nodes: int) -> None:
        for node in nodes or self.members:
            await self._nursery.start(self._run, node)
        self._rewire()

    def is_running(self, node: int) -> bool:
        """Return whether the node has power. It may still be opening its files."""
        return node in self._running and not self._running[node].power.cancel_called

    def is_up(self, node: int) -> bool:
        return node in self.nodes and not self._running[node].power.cancel_called

    def crash(self, *nodes: int) -> None:
        """Nothing more leaves these nodes from this instant. `stopped` waits for the rest."""
        self.cut_power(*nodes)
        self._rewire()

    def cut_power(self, *nodes: int) -> None:
        """As `crash`, but safe inside a node's own code: the links break a turn later."""
        for node in nodes:
            if not self._running[node].ended.is_set():
                self.disks.cut(self.folder(node), self.random)
            self._running[node].power.cancel()
        self._rewire_soon()

    async def stopped(self, *nodes: int) -> None:
        for node in nodes:
            await self._running[node].ended.wait()

    async def kill(self, *nodes: int) -> None:
        self.crash(*nodes)
        await self.stopped(*nodes)

    async def wipe(self, node: int) -> None:
        await self.kill(node)
        shutil.rmtree(self.folder(node) / DATA)

    def isolate(self, node: int) -> None:
        self.partition([node])

    def partition(self, side: Iterable[int]) -> None:
        """Cut the links between these nodes and the others."""
        inside = set(side)
        self.cut((a, b) for a in inside for b in self.members if b not in inside)

    def cut(self, pairs: Iterable[Pair]) -> None:
        self._cut |= set(map(_ordered, pairs))
        self._rewire()

    def heal(self) -> None:
        self._cut.clear()
        self._rewire()

    def keep_apart(self, pairs: Iterable[Pair]) -> None:
        """Never link these pairs, in place of those named before. `heal` leaves them apart."""
        self._apart = set(map(_ordered, pairs))
        self._rewire()

    def set_latency(self, a: int, b: int, seconds: float) -> None:
        for pair in ((a, b), (b, a)):
            self._latencies[pair] = seconds
            if pair in self.wires:
                self.wires[pair].set_latency(seconds)

    def set_clock(self, node: int, error: float) -> None:
        """Put a node's wall clock `error` seconds ahead of the true time, and tell its links."""
        errors, self._clock_errors[node] = self._clock_errors, error
        for (source, target), wire in self.wires.items():
            if node in (source, target):
                wire.set_clock_offset(errors[source] - errors[target])

    def send(self, source: int, target: int, data: bytes) -> None:
        if source not in self.filters:
            self.inject_bytes(source, target, data)
        elif self.is_up(source):
            frame = frames.decode(data)
            assert frame is not None
            for passed in self.filters[source](target, frame):
                self.inject(source, target, passed)

    def inject(self, source: int, target: int, frame: frames.Frame) -> None:
        self.inject_bytes(source, target, frames.encode(frame))

    def inject_bytes(self, source: int, target: int, data: bytes) -> None:
        if (wire := self.wires.get((source, target))) and self.is_up(source):
            wire.send(data)
            self.on_send(source, target, data)
            if source not in self.faulty:
                self._check_consistency(source, data)

    def frames(self, kind: Any, source: int | None = None, target: int | None = None) -> list[Any]:
        return [
            frame
            for _, a, b, frame in self.sent
            if isinstance(frame, kind) and source in (a, None) and target in (b, None)
        ]

    def forget_frames(self) -> None:
        self.sent.clear()
        self._said.clear()

    def true_time(self) -> float:
        """Return what a true wall clock shows, in seconds."""
        return self._start_ns / 1e9 + self._clock.current_time()

    def height(self, node: int) -> int:
        return self.nodes[node].chain.tip.height

    async def call(self, node: int, request: Callable[[Node], Awaitable[None]]) -> bool:
        """Run a client's request in a node. Return whether it was answered before any crash."""
        done, answered, errors = trio.Event(), [], []

        async def serve() -> None:
            try:
                await trio.lowlevel.checkpoint_if_cancelled()
                await request(self.nodes[node])
                answered.append(self.is_up(node))
            except Exception as error:
                errors.append(error)
            finally:
                done.set()

        if not (self.is_up(node) and (clients := self._running[node].clients)):
            return False
        clients.start_soon(serve)
        await done.wait()
        if errors:
            raise errors[0]
        return any(answered)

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
        process = self._running[index] = _Process()
        mesh = cast(Any, partial(MemoryMesh, partial(self.send, index), self._rewire_soon))
        _running_node.set(index)
        self.disks.settle(self.folder(index))
        try:
            with open_node(self.homes[index], mesh) as node:
                self.nodes[index] = node
                self.on_start(index, node)
                task_status.started()
                await self._serve(index, node, process)
                self.crash(index)
                del self.nodes[index]
        finally:
            process.power.cancel()
            self.disks.power_on(self.folder(index))
            process.ended.set()
        self._note_blames(index, node)

    async def _serve(self, index: int, node: Node, process: _Process) -> None:
        try:
            with process.power:
                async with trio.open_nursery() as process.clients:
                    await node.run(cast(Any, None))
                    if self.is_up(index):
                        self.removed.add(index)
                    self.crash(index)
        except* Exception as group:
            self.failures[index] = first_cause(group)

    def _note_blames(self, index: int, node: Node) -> None:
        certificates = cast(MemoryMesh, node.mesh).certificates
        for link, peer in node.directory.peers.items():
            for other, home in enumerate(self.homes):
                if home.certificate == certificates[link]:
                    self.blames |= {(index, other, fault) for fault in peer.faults}

    def _wall_clock(self) -> int:
        error = self._clock_errors[_running_node.get()]
        return self._start_ns + int((self._clock.current_time() + error) * 1e9)

    def _keep_frame(self, source: int, target: int, data: bytes) -> None:
        if frame := frames.decode(data):
            self.sent.append((trio.current_time(), source, target, frame))

    def _check_consistency(self, source: int, data: bytes) -> None:
        if isinstance(frame := frames.decode(data), frames.Packet | frames.Vote):
            place = (source, frame.height, getattr(frame, "serial", "vote"))
            if self._said.setdefault(place, data) != data:
                self.contradictions.append(place)

    def _enter(self, node: int, method: Callable[..., object], *arguments: object) -> None:
        """Call into a node that has power, on its own clock. An exception is its failure."""
        if not self.is_up(node):
            return
        token = _running_node.set(node)
        try:
            method(*arguments)
        except Exception as error:
            self.failures[node] = error
            self.cut_power(node)
        finally:
            _running_node.reset(token)

    def _mesh(self, node: int) -> MemoryMesh:
        return cast(MemoryMesh, self.nodes[node].mesh)

    def _rewire_soon(self) -> None:
        if not self._rewire_is_due:
            self._rewire_is_due = True
            self.timeline.at(trio.current_time(), self._rewire)

    def _rewire(self) -> None:
        """Break the links that cannot last, and make those that can be made."""
        if self._is_rewiring:
            self._rewire_soon()
            return
        self._is_rewiring, self._rewire_is_due = True, False
        up = filter(self.is_up, sorted(self.nodes))
        pairs = [p for p in combinations(up, 2) if p not in self._cut and p not in self._apart]
        wanted = {pair: links for pair in pairs if (links := self._meet(*pair))}
        for pair in sorted(self._links.keys() - wanted.keys()):
            self._unlink(*pair)
        for (a, b), (at_a, at_b) in wanted.items():
            # Of two nodes with one certificate, the first keeps the link.
            if at_a not in self._mesh(a).linked and at_b not in self._mesh(b).linked:
                self._link(a, b, at_a, at_b)
        self._is_rewiring = False

    def _meet(self, a: int, b: int) -> Pair | None:
        """Let two nodes dial each other. If they link, return each one's number for the other."""
        if self.homes[a].certificate == self.homes[b].certificate:
            return None
        for near, far in ((a, b), (b, a)):
            ours = self._mesh(near).parties.get(self.homes[far].certificate)
            theirs = self._mesh(far).parties.get(self.homes[near].certificate)
            if not (ours and self._mesh(near).finds(ours[1], self.moved.get(far))):
                continue
            if theirs and ((a, b) in self._links or ours[1].dialled or not theirs[1].address):
                return (ours[0], theirs[0]) if near == a else (theirs[0], ours[0])
            dials_back = theirs and self._mesh(far).finds(theirs[1], self.moved.get(near))
            if not dials_back and far not in self.deaf:
                self._enter(far, self._mesh(near).tell, self._mesh(far))
        # A link outlasts the wish for it, while each end still lets the other in.
        return self._links.get((a, b)) if ours and theirs else None

    def _link(self, a: int, b: int, at_a: int, at_b: int) -> None:
        self._links[a, b] = at_a, at_b
        for near, far, link, link_at_far in ((a, b, at_a, at_b), (b, a, at_b, at_a)):
            wire = self.wires[near, far] = Wire(
                self.timeline,
                partial(self.uplinks.join, near),
                self._mesh(far).traffic[link_at_far],
                partial(self._deliver, far, link_at_far),
                self.frames_per_turn,
            )
            wire.set_latency(self._latencies.get((near, far), self.latency))
            wire.set_clock_offset(self._clock_errors[near] - self._clock_errors[far])
            self._mesh(near).linked[link] = far, wire
        self._enter(a, self.nodes[a].on_connect, at_a)
        self._enter(b, self.nodes[b].on_connect, at_b)

    def _unlink(self, a: int, b: int) -> None:
        at_a, at_b = self._links.pop((a, b))
        for near, far, link in ((a, b, at_a), (b, a, at_b)):
            self.wires.pop((near, far)).close()
            del self._mesh(near).linked[link]
            self._enter(near, self.nodes[near].on_disconnect, link, False)

    def _deliver(self, node: int, link: int, frame: bytes) -> None:
        if node not in self.deaf or not isinstance(frames.decode(frame), frames.Changes):
            self._enter(node, self.nodes[node].on_frame, link, frame)


def _ordered(pair: Pair) -> Pair:
    return min(pair), max(pair)

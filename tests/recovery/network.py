"""Real nodes with real files, on in-memory links and a virtual clock.

A crash here is a power cut: what a node has not synced to its logs is gone. Every frame is
watched, so any test fails in which an honest node contradicts itself or is reported as faulty.
"""

import logging
import math
import os
import shutil
from collections import defaultdict
from functools import partial
from itertools import combinations
from pathlib import Path

import trio

from bbext_node import frames
from bbext_node.home.folder import DATA, NodeHome
from bbext_node.links.framing import SMALL_FRAME_BYTES
from bbext_node.links.secure import Traffic
from bbext_node.node import open_node
from bbext_tools.dealer import node_folder
from tests.harness import Author, make_chain

LATENCY = 0.005


class Wire:
    """One direction of a link. As on a real one, small frames overtake large ones."""

    def __init__(self, network, source, target):
        self._network, self._source, self._target = network, source, target
        self._lanes = [trio.open_memory_channel(math.inf) for _ in range(2)]
        self.queued = 0

    def send(self, frame):
        self.queued += len(frame)
        lane, _ = self._lanes[len(frame) > SMALL_FRAME_BYTES]
        lane.send_nowait((trio.current_time() + LATENCY, frame))

    async def carry(self, large):
        source, target = self._source, self._target
        sender, receiver = (self._network.nodes[i] for i in (source, target))
        async for due, frame in self._lanes[large][1]:
            if due > trio.current_time():
                await trio.sleep_until(due)
            rate = self._network.uplinks[source]
            step = math.ceil(rate / 20)
            for at in range(0, len(frame) * large, step):
                await trio.sleep(min(len(frame) - at, step) / rate)
                sender.mesh.traffic[target].large_sent_at = trio.current_time()
                receiver.mesh.traffic[source].large_received_at = trio.current_time()
            self.queued -= len(frame)
            if self._network.wires.get((source, target)) is self:
                receiver.on_frame(source, frame)


class MemoryMesh:
    def __init__(self, network, *, me, addresses, max_frame, **_):
        self._network, self._me, self._max_frame = network, me, max_frame
        self.traffic = {peer: Traffic() for peer in range(len(addresses)) if peer != me}

    def queued(self, peer):
        wire = self._network.wires.get((self._me, peer))
        return wire.queued if wire else 0

    def send(self, peer, frame):
        assert len(frame) <= self._max_frame
        self._network.send(self._me, peer, frame)

    async def run(self, incoming, listener):
        await trio.sleep_forever()


class Network:
    def __init__(self, home, nursery, monkeypatch, nodes=4, **plan):
        self.home = make_chain(home, nodes, **{"accumulator": "merkle", **plan})
        self.author = Author(home)
        self.members = range(nodes)
        self.homes = [NodeHome.load(self.folder(i)) for i in self.members]
        self.nodes = {}
        self.wires = {}
        self.uplinks = defaultdict(lambda: 1e9)
        self.faulty = set()
        self.filters = {}
        """By sender: from a recipient and a decoded frame to the frames that really leave."""
        self.sent = []
        self.acknowledged = []
        self.contradictions = []
        self.blames = set()
        self.failures = {}
        self._nursery = nursery
        self._said = {}
        self._cut = set()
        self._links = {}
        self._running = {}
        self._synced = {}
        monkeypatch.setattr(os, "fdatasync", self._note_sync)
        monkeypatch.setattr(logging.getLogger("bbext_node.peers"), "disabled", True)

    def folder(self, node):
        return node_folder(self.home, node)

    async def start(self, *nodes):
        for node in nodes or self.members:
            await self._nursery.start(self._run, node)
        self._rewire()

    def crash(self, *nodes):
        """Nothing more leaves these nodes from this instant. `stopped` waits for the rest."""
        for node in nodes:
            self._running[node][0].cancel()
        self._rewire()

    async def stopped(self, *nodes):
        for node in nodes:
            await self._running[node][1].wait()

    async def kill(self, *nodes):
        self.crash(*nodes)
        await self.stopped(*nodes)

    async def wipe(self, node):
        await self.kill(node)
        shutil.rmtree(self.folder(node) / DATA)

    def isolate(self, node):
        self._cut |= {pair for pair in combinations(self.members, 2) if node in pair}
        self._rewire()

    def heal(self):
        self._cut.clear()
        self._rewire()

    def send(self, source, target, data):
        if (source, target) not in self.wires:
            return
        frame = frames.decode(data)
        for passed in self.filters.get(source, lambda *_: [frame])(target, frame):
            self.inject(source, target, passed)

    def inject(self, source, target, frame):
        if wire := self.wires.get((source, target)):
            data = frames.encode(frame)
            wire.send(data)
            self.sent.append((trio.current_time(), source, target, frame))
            if isinstance(frame, frames.Packet | frames.Vote) and source not in self.faulty:
                place = (source, frame.height, getattr(frame, "serial", "vote"))
                if self._said.setdefault(place, data) != data:
                    self.contradictions.append(place)

    def frames(self, kind, source=None, target=None):
        return [
            frame
            for _, a, b, frame in self.sent
            if isinstance(frame, kind) and source in (a, None) and target in (b, None)
        ]

    def forget_frames(self):
        self.sent.clear()
        self._said.clear()

    def height(self, node):
        return self.nodes[node].chain.tip.height

    async def submit(self, node, size=10):
        tx = self.author.put(f"key{len(self.acknowledged)}", os.urandom(size))
        await self.nodes[node].chain.accept([tx])
        self.acknowledged.append(tx.id)
        return tx

    async def commit(self, node, size=10, within=30):
        """Submit a transaction, and return the virtual seconds until its node has committed it."""
        started, tx = trio.current_time(), await self.submit(node, size)
        assert await self.nodes[node].chain.wait_for([tx.id], within), "it does not commit"
        return trio.current_time() - started

    async def grow(self, blocks, node=0, size=10):
        for _ in range(blocks):
            await self.commit(node, size)

    def load(self, node, pause=0.1):
        """Keep committing through `node`, until the returned scope is cancelled."""
        scope = trio.CancelScope()

        async def run():
            with scope:
                while True:
                    await self.commit(node, within=math.inf)
                    await trio.sleep(pause)

        self._nursery.start_soon(run)
        return scope

    async def until(self, condition, within=30):
        deadline = trio.current_time() + within
        while not condition():
            assert trio.current_time() < deadline, f"not within {within} s; {self.failures}"
            await trio.sleep(0.02)

    async def settle(self, within=30):
        """All honest running nodes come to hold one chain with every acknowledged transaction."""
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
            assert len(ids) == len(set(ids))

    async def close(self):
        await self.kill(*self.nodes)
        assert not self.failures
        assert not self.contradictions
        assert not [blame for blame in self.blames if self.faulty.isdisjoint(blame[:2])]

    async def _run(self, index, task_status):
        scope, ended = self._running[index] = trio.CancelScope(), trio.Event()
        with open_node(self.homes[index], partial(MemoryMesh, self)) as node:
            self.nodes[index] = node
            task_status.started()
            try:
                with scope:
                    await node.run(None)
            except* Exception as group:
                self.failures[index] = group.exceptions[0]
            self.crash(index)
            del self.nodes[index]
        self.blames |= {(index, i, fault) for i, p in node.peers.items() for fault in p.faults}
        for path in self.folder(index).glob("data/*/*.log"):
            os.truncate(path, self._synced.get(path, 0))
        ended.set()

    def _note_sync(self, descriptor):
        path = Path(os.readlink(f"/proc/self/fd/{descriptor}"))
        self._synced[path] = os.fstat(descriptor).st_size

    def _rewire(self):
        up = [node for node in sorted(self.nodes) if not self._running[node][0].cancel_called]
        wanted = set(combinations(up, 2)) - self._cut
        for a, b in sorted(self._links.keys() - wanted):
            self._links.pop((a, b)).cancel()
            for near, far in ((a, b), (b, a)):
                del self.wires[near, far]
                self.nodes[near].on_disconnect(far, False)
        for a, b in sorted(wanted - self._links.keys()):
            self.wires |= {(a, b): Wire(self, a, b), (b, a): Wire(self, b, a)}
            scope = self._links[a, b] = trio.CancelScope()
            self._nursery.start_soon(self._carry, scope, self.wires[a, b], self.wires[b, a])
            self.nodes[a].on_connect(b)
            self.nodes[b].on_connect(a)

    async def _carry(self, scope, *wires):
        with scope:
            async with trio.open_nursery() as nursery:
                for wire in wires:
                    nursery.start_soon(wire.carry, False)
                    nursery.start_soon(wire.carry, True)

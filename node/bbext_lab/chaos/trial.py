"""What every chaos run has: a cluster under load, and ways to wait for it."""

import re
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import httpx
import trio

from bbext_lab.chaos.load import Load, Promises
from bbext_node.errors import NodeError, first_cause
from bbext_tools.cluster import LOG, Cluster

STALL_SECONDS = 120
POLL_SECONDS = 0.1

_BLAME = re.compile(r"(\w+ \w+) is faulty: (\S+)")

Status = dict[str, Any]
Say = Callable[[str], None]


class Trial:
    load: Load

    def __init__(self, cluster: Cluster, seed: int) -> None:
        self.cluster = cluster
        self.down: set[int] = set()
        self._seed = seed

    def perform(self, run: Callable[[Say], Awaitable[Promises]], say: Say) -> Promises:
        """Stops every node in the end."""
        with self.cluster:
            try:
                return trio.run(run, say)
            except* (NodeError, KeyboardInterrupt) as group:
                raise first_cause(group) from None

    @asynccontextmanager
    async def loading(self) -> AsyncIterator[trio.Nursery]:
        """Makes `load`, and gives a nursery for its tasks."""
        async with httpx.AsyncClient(trust_env=False) as http, trio.open_nursery() as nursery:
            self.load = Load(self.cluster, http, self._seed)
            yield nursery
            nursery.cancel_scope.cancel()

    def accusations(self, nodes: Collection[int]) -> Iterator[tuple[int, str, str]]:
        """Which of `nodes` has logged whom as faulty, and for what."""
        for node in nodes:
            log = (self.cluster.folder(node) / LOG).read_text(errors="replace")
            yield from ((node, accused, fault) for accused, fault in _BLAME.findall(log))

    async def settle(self, nodes: Collection[int]) -> None:
        """End the load and all other nodes, and wait until these have committed all they hold."""
        for node in nodes:
            await self.load.divert(node)
        await self.until("an empty mempool", nodes, is_drained)
        self.kill(set(self.cluster.nodes).difference(nodes, self.down))
        # A height may still be under way, so the nodes must agree twice in a row.
        heights: list[int] = []
        while len(set(heights)) != 1 or len(heights) < 2:
            heights = [*heights[-1:], await self._reach_each_other(nodes)]
            await trio.sleep(1)

    async def progress(self, nodes: Collection[int]) -> int:
        """Wait for `nodes` to vote past a block that cannot have been under way before."""
        goal = await self._top_height(nodes) + 2
        for node in nodes:
            # Catching up takes longer as the chain grows, so each step has its own deadline.
            height = -1
            while height < goal:
                (status,) = await self.until(f"height {goal}", [node], partial(_is_past, height))
                height = status["height"]
        await self.until("voting", nodes, lambda status: status["voting"])
        return goal

    async def until(
        self, goal: str, nodes: Collection[int], reached: Callable[[Status], bool]
    ) -> list[Status]:
        statuses = []
        deadline = trio.current_time() + STALL_SECONDS
        for node in nodes:
            while True:
                self.check_alive()
                if (status := await self.load.status(node)) and reached(status):
                    statuses.append(status)
                    break
                if trio.current_time() > deadline:
                    raise NodeError(f"node {node} has stalled: {STALL_SECONDS} s without {goal}")
                await trio.sleep(POLL_SECONDS)
        return statuses

    def check_alive(self) -> None:
        for node, process in self.cluster.processes.items():
            if node not in self.down and process.poll() is not None:
                self.on_end(node, process.returncode)

    def on_end(self, node: int, status: int) -> None:
        """A node has ended although it was not killed from here."""
        raise NodeError(f"node {node} has died: {self.cluster.cause_of_death(node)}")

    def start(self, nodes: Collection[int]) -> None:
        self.down -= set(nodes)
        for node in nodes:
            self.cluster.spawn(node)

    def kill(self, nodes: Collection[int]) -> None:
        self.check_alive()
        self.down |= set(nodes)
        self.cluster.kill(nodes)

    async def _reach_each_other(self, nodes: Collection[int]) -> int:
        top = await self._top_height(nodes)
        await self.until(f"height {top}", nodes, lambda status: status["height"] >= top)
        return top

    async def _top_height(self, nodes: Collection[int]) -> int:
        return max(int(s["height"]) for s in await self.until("an answer", nodes, lambda _: True))


def is_drained(status: Status) -> bool:
    return not status["mempool"]["transactions"]


def _is_past(height: int, status: Status) -> bool:
    return bool(status["height"] > height)

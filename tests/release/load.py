"""Writes to every node of a chain, a kill in the midst of them, and what must come of them."""

import json
import signal
import time
from collections import Counter
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from tests.release.remains import remains

LARGE = 2**20


class Load:
    """Runs the release's `writer.py` while it is open as a context manager."""

    def __init__(self, release, nodes, large=LARGE, pause=0):
        self._nodes, self._lines = nodes, nodes.home.with_name("acknowledged.jsonl")
        apis = {node: nodes.api(node) for node in nodes.all}
        plan = json.dumps({"sizes": [large, 100, 0, 3000], "pause": pause, "nodes": apis})
        with self._lines.open("wb") as output:
            script = Path(__file__).with_name("writer.py")
            self._writer = release.start("python", script, nodes.home, plan, stdout=output)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._writer.kill()
        assert self._writer.wait() == -signal.SIGKILL, "a node has refused a write"

    def acknowledged(self, node=None):
        """The transactions that this node, or any, has acknowledged, in that order."""
        lines = map(json.loads, self._lines.read_text().split("\n")[:-1])
        return [tx for tx in lines if node in (None, tx["node"])]

    def flow(self, sources):
        """Wait until each of these nodes has taken a write of each size from now on, and every
        validator has committed them."""
        marks = {node: len(self.acknowledged(node)) + 4 for node in sources}

        def committed(source):
            assert self._writer.poll() is None, "a node has refused a write"
            last = self.acknowledged(source)[marks[source] :][:1]
            return last and all(
                self._nodes.ask(node, f"/v1/transactions/{last[0]['id']}").status_code == 200
                for node in self._nodes.all
            )

        self._nodes.wait_until(lambda: all(map(committed, sources)), "the load flows")


@dataclass(frozen=True)
class Killed:
    acknowledged: list[dict]
    open_height: int
    time: int
    """In microseconds, as a block has it."""


def kill_under_load(release, nodes, large=LARGE, least_event=0):
    """Kill all nodes at a moment when each owes its clients a small and a large commit, and has
    journalled its proposal for the same height, and an event of at least `least_event` bytes."""

    def is_busy(node, left):
        owed = [tx["size"] for tx in load.acknowledged(node) if tx["id"] not in left.committed]
        return large in owed and min(owed) < large and left.largest_event >= least_event

    with Load(release, nodes, large) as load:
        load.flow(nodes.all)
        open_height = kill_amid_a_height(nodes, is_busy)
    return Killed(load.acknowledged(), open_height, time.time_ns() // 1000)


def kill_amid_a_height(nodes, is_busy=lambda node, left: True):
    """Returns the height, for which every node has journalled its proposal."""

    def open_height():
        nodes.freeze()
        heights = set()
        for node in nodes.all:
            left = remains(nodes.folder(node))
            heights.add(left.height if left.proposed and is_busy(node, left) else None)
            if None in heights or len(heights) > 1:
                nodes.thaw()
                return None
        return heights.pop()

    height = nodes.wait_until(open_height, "every node is amid the same height")
    nodes.end(signal.SIGKILL)
    return height


def require_committed(nodes, acknowledged):
    """Every node holds each of these transactions once, in the order in which its own node
    acknowledged it, and serves its value."""
    assert acknowledged
    for node in nodes.all:
        results = list(nodes.results(node))
        assert set(Counter(result["id"] for result in results).values()) == {1}
        places = {result["id"]: place for place, result in enumerate(results)}
        assert [tx for tx in acknowledged if tx["id"] not in places] == []
        for source in {tx["node"] for tx in acknowledged}:
            order = [places[tx["id"]] for tx in acknowledged if tx["node"] == source]
            assert order == sorted(order)
        for tx in acknowledged:
            assert results[places[tx["id"]]]["code"] == "ok"
            value = nodes.ask(node, "/v1/value", key=tx["key"]).raise_for_status().content
            assert sha256(value).hexdigest() == tx["sha256"]

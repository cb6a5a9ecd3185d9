"""Finds what a node keeps for good, in memory and on disk, with no list of its tables.

Every container that a node can reach is noted, by the path of attributes that leads to it. Then
the chain runs on until every batch has expired. What is still in its container by then must be
about as much as the same node holds just after a start.
"""

from collections import deque
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from bbext_node.home.folder import DATA, SEALED_BODIES
from bbext_node.node import Node
from bbext_storage import log
from bbext_storage.folder import SET_ASIDE

_SPARE_SEGMENTS = 8
"""Each log has its newest segments, and the last batches and a dropped transaction pin a few."""

_Container = dict[Any, Any] | set[Any] | list[Any] | deque[Any]


class Contents:
    """What the containers of `node` hold now."""

    def __init__(self, node: Node) -> None:
        self._held = [(path, container, list(container)) for path, container in _containers(node)]

    def still_held(self, node: Node) -> dict[str, int]:
        """Return, by path, the most of those items that one container still has."""
        counts: dict[str, int] = {}
        reachable = {id(container) for _, container in _containers(node)}
        for path, container, items in self._held:
            if id(container) in reachable:
                counts[path] = max(counts.get(path, 0), _count(container, items))
        return counts


def sizes(node: Node) -> dict[str, int]:
    """Return, by path, the size of the largest container."""
    return dict(sorted((path, len(container)) for path, container in _containers(node)))


def disk_problem(folder: Path, chain_bytes: int) -> str | None:
    """Say what is too large in the folder of a node whose transactions come to `chain_bytes`."""
    segments = [p for p in (folder / DATA).rglob("*.log") if p.parent.name != SET_ASIDE]
    if len(segments) > _SPARE_SEGMENTS:
        return f"{len(segments)} open segments"
    sealed = list((folder / SEALED_BODIES).glob("*.body"))
    # Each may keep a gap that is too short for a hole, and a batch may hold a transaction twice.
    allowed = 2 * chain_bytes + 2 * log.SEGMENT_BYTES * len(sealed)
    if (used := sum(512 * path.stat().st_blocks for path in sealed)) > allowed:
        return f"{used} bytes of sealed segments, for a chain of {chain_bytes}"
    return None


def _count(container: _Container, items: Collection[Any]) -> int:
    if isinstance(container, dict | set):
        return sum(item in container for item in items)
    present = set(map(id, container))
    return sum(id(item) in present for item in items)


def _containers(node: Node) -> Iterator[tuple[str, _Container]]:
    """Walk the product's own objects, breadth first, so that each gets its shortest path."""
    seen, queue = {id(node)}, deque[tuple[str, Any]]([("node", node)])
    while queue:
        path, thing = queue.popleft()
        if isinstance(thing, dict | set | list | deque):
            yield path, thing
        for step, child in _children(thing):
            if not isinstance(child, bytes | int | float | str | None) and id(child) not in seen:
                seen.add(id(child))
                queue.append((path + step, child))


def _children(thing: Any) -> Iterator[tuple[str, Any]]:
    module = type(thing).__module__
    if isinstance(thing, dict | list | deque | tuple):
        items = thing.values() if isinstance(thing, dict) else thing
        yield from (("[]", item) for item in items)
    elif module.startswith("bbext_") and not module.startswith("bbext_lab"):
        for name in (*getattr(thing, "__dict__", ()), *getattr(thing, "__slots__", ())):
            yield f".{name}", getattr(thing, name, None)

"""When to follow a few peers into a height for which this node sees no work.

An honest peer may be alone there: its lane needs room, or an author has shown an entry to it alone.
It must not wait long, since its clock of now will help to date the block. But a faulty peer must
not make empty blocks at will. So each empty block in a row doubles the wait for whoever caused it.
"""

import math
from collections import Counter
from collections.abc import Collection

import trio

from bbext_chain.core.committee import Committee
from bbext_node.peers import NodeFault, Peers

_FIRST_SECONDS = 1.0
_MAX_DOUBLINGS = 12


class Calling:
    def __init__(self, committee: Committee, peers: Peers) -> None:
        self._committee = committee
        self._peers = peers
        self._empty_blocks: Counter[int] = Counter()
        self._due: dict[int, float] = {}

    @property
    def idlers(self) -> list[int]:
        """The peers that have caused more empty blocks in a row than faulty leaders can explain."""
        most = self._committee.one_honest + 1
        return [peer for peer, count in self._empty_blocks.items() if count > most]

    def due(self, entered: Collection[int]) -> float:
        """When to open the next height, which these peers have entered."""
        if len(entered) >= self._committee.one_honest:
            return -math.inf
        now = trio.current_time()
        for peer in entered:
            doublings = min(self._empty_blocks[peer], _MAX_DOUBLINGS)
            self._due.setdefault(peer, now + _FIRST_SECONDS * 2**doublings)
        return min(self._due.values(), default=math.inf)

    def on_block(self, wanted: bool, moved: Collection[int]) -> None:
        """An unwanted block is the doing of those whose lanes it `moved`, or of its caller."""
        now = trio.current_time()
        callers = [peer for peer, due in self._due.items() if now >= due - _FIRST_SECONDS / 2]
        self._due.clear()
        if wanted:
            self._empty_blocks.clear()
        else:
            for peer in self._peers.keys() & (moved or callers):
                self._empty_blocks[peer] += 1
                if peer in self.idlers:
                    self._peers[peer].report(NodeFault.EMPTY_BLOCKS)

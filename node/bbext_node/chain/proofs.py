"""The trees that prove results. Each is built once, in pieces, and kept in a bounded cache."""

from collections import OrderedDict
from collections.abc import Iterator
from hashlib import sha256
from weakref import WeakValueDictionary

import trio

from bbext_chain.crypto.merkle import HASH_BYTES
from bbext_chain.ledger.block import result_leaf
from bbext_node.chain.reads import ReadQueue
from bbext_storage.errors import damaged
from bbext_storage.store import ChainStore, StoredBlock

_CACHE_BYTES = 16 * 2**20
_TREE_OVERHEAD_BYTES = 1024
_PAIRS_PER_PIECE = 1024

_Levels = list[bytearray]
"""The levels of a `MerkleTree` from the leaves up, each as its hashes end to end."""


class Proofs:
    def __init__(self, store: ChainStore, reads: ReadQueue) -> None:
        self._store = store
        self._reads = reads
        self._trees: OrderedDict[int, _Levels] = OrderedDict()
        self._size = 0
        self._building: WeakValueDictionary[int, trio.Lock] = WeakValueDictionary()

    def verify(self, block: StoredBlock) -> None:
        """Raise `Damaged` unless the stored results are those that the header names."""
        for _ in self._build(block):
            pass

    async def proof(self, block: StoredBlock, index: int) -> list[bytes]:
        height = block.header.height
        while height not in self._trees:
            # Writers wait for the receipts of the newest blocks, so those do not queue with reads.
            newest = height >= self._store.height - 1
            async with self._building.setdefault(height, trio.Lock()):
                pieces = self._build(block)
                while height not in self._trees:
                    if newest:
                        if next(pieces, False):
                            await trio.lowlevel.checkpoint()
                    else:
                        async with self._reads.take():
                            next(pieces, False)
        self._trees.move_to_end(height)
        starts = ((index >> depth ^ 1) * HASH_BYTES for depth in range(len(self._trees[height])))
        siblings = zip(self._trees[height], starts, strict=True)
        return [bytes(level[at : at + HASH_BYTES]) for level, at in siblings if at < len(level)]

    def _build(self, block: StoredBlock) -> Iterator[bool]:
        """Put the block's tree in the cache, pausing between pieces of the work."""
        level, start = bytearray(), block.first_serial
        while start < block.end_serial:
            entries = self._store.page(start, block.end_serial)
            for entry in entries:
                level += sha256(b"\0" + result_leaf(entry.id, entry.result)).digest()
            if (start := start + len(entries)) < block.end_serial:
                yield True
        levels, pair = [level], 2 * HASH_BYTES
        while len(below := levels[-1]) > HASH_BYTES:
            levels.append(level := bytearray())
            for count, at in enumerate(range(0, len(below), pair), 1):
                nodes = below[at : at + pair]
                level += sha256(b"\1" + nodes).digest() if len(nodes) == pair else nodes
                if count % _PAIRS_PER_PIECE == 0:
                    yield True
        if (levels[-1] or sha256().digest()) != block.header.results_root:
            problem = f"the results in block {block.header.height} do not match its header"
            raise damaged(self._store.database.path, problem)
        self._size += _weight(levels)
        while self._trees and self._size > _CACHE_BYTES:
            self._size -= _weight(self._trees.popitem(last=False)[1])
        self._trees[block.header.height] = levels


def _weight(levels: _Levels) -> int:
    return _TREE_OVERHEAD_BYTES + sum(map(len, levels))

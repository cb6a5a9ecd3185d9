"""The Cauchy code in Python: the reference for the native backend, and its fallback.

Parity shard i is the sum over the data shards j of shard j / (i + j). So shard i, times its
weight among the data shards, is the value at i of one polynomial of degree below k, and Lagrange
interpolation gives any shard from any k others.
"""

from collections.abc import Iterable, Mapping
from functools import reduce

from bbext_chain.coding.field import inverse, times, weight


class ReferenceCauchy:
    def __init__(self, n: int, k: int) -> None:
        self._n = n
        self._k = k

    def encode(self, data: bytes) -> list[memoryview]:
        size = len(data) // self._k
        shards = {j: data[j * size : (j + 1) * size] for j in range(self._k)}
        return [memoryview(self._shard(index, shards)) for index in range(self._n)]

    def decode(self, shards: Mapping[int, bytes | memoryview]) -> bytes:
        known = {index: bytes(shard) for index, shard in shards.items()}
        return b"".join(self._shard(index, known) for index in range(self._k))

    def _shard(self, index: int, known: Mapping[int, bytes]) -> bytes:
        if index in known:
            return known[index]
        data, points = tuple(range(self._k)), tuple(known)
        scale = _ratio([weight(index, points)], [weight(index, data)])
        total = 0
        for j, shard in known.items():
            factor = _ratio([scale, weight(j, data)], [index ^ j, weight(j, points)])
            total ^= int.from_bytes(shard.translate(times(factor)))
        return total.to_bytes(len(shard))


def _ratio(above: Iterable[int], below: Iterable[int]) -> int:
    return reduce(lambda product, factor: times(factor)[product], [*above, *map(inverse, below)])

"""A systematic Reed-Solomon erasure code, with two backends that give the same bytes.

It uses ISA-L's Cauchy matrix, because ISA-L's Vandermonde matrices are not MDS: some sets of k
shards do not decode.

The coded data is the value's length in 8 big-endian bytes, the value, and zeros up to a multiple
of k.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import Protocol

from bbext_chain.coding.cauchy_reference import ReferenceCauchy

MAX_SHARDS = 256

_LENGTH_BYTES = 8
_STRIPE_BYTES = 2**17


class Cauchy(Protocol):
    def encode(self, data: bytes) -> list[memoryview]:
        """The n shards of data whose length is a positive multiple of k."""

    def decode(self, shards: Mapping[int, bytes | memoryview]) -> bytes:
        """The data behind exactly k shards of one length."""


class DecodeError(ValueError):
    """The shards are not those of any value."""


class ErasureCode:
    """Makes n shards of a value, of which any k give it back."""

    def __init__(self, n: int, k: int) -> None:
        if not 1 <= k <= n <= MAX_SHARDS:
            raise ValueError(f"a code needs 1 <= k <= n <= {MAX_SHARDS}, not k = {k} and n = {n}")
        self.n = n
        self.k = k
        self._cauchy = default_cauchy()(n, k) if k < n else ReferenceCauchy(n, k)

    def shard_size(self, value_size: int) -> int:
        return -(-(_LENGTH_BYTES + value_size) // self.k)

    def encode(self, value: bytes) -> list[memoryview]:
        size = self.shard_size(len(value))
        length = len(value).to_bytes(_LENGTH_BYTES)
        padding = bytes(size * self.k - _LENGTH_BYTES - len(value))
        width = max(_STRIPE_BYTES // self.k, 4096)
        if size <= width:
            return self.encode_data(b"".join((length, value, padding)))
        # pyeclib copies all that it is given twice, so a long value goes through it in stripes
        # that fit the cache. Only parity is kept: the data shards are views of the value.
        view = memoryview(value)
        cuts = range(size - _LENGTH_BYTES, len(value), size)
        data = [view[cut : cut + size] for cut in cuts]
        data.insert(0, memoryview(length + view[: size - _LENGTH_BYTES]))
        if padding:
            data[-1] = memoryview(b"".join((data[-1], padding)))
        parity = [memoryview(bytearray(size)) for _ in range(self.n - self.k)]
        for start in range(0, size if parity else 0, width):
            stripe = slice(start, start + width)
            coded = self.encode_data(b"".join([shard[stripe] for shard in data]))
            for shard, part in zip(parity, coded[self.k :], strict=True):
                shard[stripe] = part
        return data + parity

    def decode(self, shards: Mapping[int, bytes | memoryview]) -> bytes:
        """The value behind k or more untrusted shards, by index. Uses the k lowest."""
        return self.unframe(self.decode_data(shards))

    def encode_data(self, data: bytes) -> list[memoryview]:
        """The shards of already framed data, whose length is a positive multiple of k."""
        return self._cauchy.encode(data)

    def decode_data(self, shards: Mapping[int, bytes | memoryview]) -> bytes:
        """The framed data behind the k lowest of `shards`."""
        indices = sorted(shards)[: self.k]
        if len(indices) < self.k or indices[0] < 0 or indices[-1] >= self.n:
            raise DecodeError(f"decoding takes {self.k} shards with indices below {self.n}")
        size = len(shards[indices[0]])
        if any(len(shards[index]) != size for index in indices) or not 0 < size * self.k < 2**31:
            raise DecodeError("the shards are empty, too long or of unequal length")
        if indices[-1] < self.k:
            return b"".join(shards[index] for index in indices)
        return self._cauchy.decode({index: shards[index] for index in indices})

    def unframe(self, data: bytes) -> bytes:
        """The value in framed data. Only the framing that `encode` makes is accepted."""
        length = int.from_bytes(data[:_LENGTH_BYTES])
        end = _LENGTH_BYTES + length
        if self.shard_size(length) * self.k != len(data) or any(data[end:]):
            raise DecodeError("the length or the padding inside the shards is wrong")
        return data[_LENGTH_BYTES:end]


@lru_cache(maxsize=64)
def erasure_code(n: int, k: int) -> ErasureCode:
    """A shared code: building one costs far more than using it."""
    return ErasureCode(n, k)


@cache
def default_cauchy() -> Callable[[int, int], Cauchy]:
    """The native backend, or Python with a warning where that cannot be loaded."""
    try:
        from bbext_chain.coding.cauchy_native import NativeCauchy
    except ImportError as error:
        warnings.warn(
            f"pyeclib cannot be loaded ({error}), so erasure coding runs in Python, which is "
            "slower; pyeclib has wheels for Linux on x86-64 and ARM64",
            RuntimeWarning,
            stacklevel=2,
        )
        return ReferenceCauchy
    return NativeCauchy

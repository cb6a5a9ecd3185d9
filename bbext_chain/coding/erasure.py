"""A systematic Reed-Solomon erasure code on pyeclib's Cauchy backend, with bare shards.

The Cauchy matrix is used because ISA-L's Vandermonde matrices are not MDS: some sets of k shards
do not decode. pyeclib prefixes each fragment with a header that it trusts (a false size crashes
the process) and that names the library's version (so it would split commitments). No header ever
leaves or enters this module: they are cut off after encoding, and made here for decoding.

The coded data is the value's length in 8 big-endian bytes, the value, and zeros up to a multiple
of k.
"""

import struct
import zlib
from collections.abc import Mapping
from functools import lru_cache

from pyeclib.ec_iface import ECDriver

MAX_SHARDS = 256

_LENGTH_BYTES = 8
_STRIPE_BYTES = 2**17
_HEADER_BYTES = 80
# A fragment header opens with: index, payload size, backend metadata size, original size.
_HEADER_SIZES = struct.Struct("<IIIQ")
_HEADER_CHECKED = 59
_HEADER_CHECKSUM = slice(67, 71)


class DecodeError(ValueError):
    """The shards are not those of any value."""


class ErasureCode:
    """Makes n shards of a value, of which any k give it back."""

    def __init__(self, n: int, k: int) -> None:
        if not 1 <= k <= n <= MAX_SHARDS:
            raise ValueError(f"a code needs 1 <= k <= n <= {MAX_SHARDS}, not k = {k} and n = {n}")
        self.n = n
        self.k = k
        # pyeclib refuses a code with no parity, which is a plain split.
        self._driver = ECDriver(k=k, m=n - k, ec_type="isa_l_rs_cauchy") if k < n else None
        self._template = self._driver.encode(bytes(k))[0][:_HEADER_BYTES] if self._driver else b""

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
        if self._driver is None:
            size = len(data) // self.k
            return [memoryview(data)[i * size : (i + 1) * size] for i in range(self.k)]
        return [memoryview(fragment)[_HEADER_BYTES:] for fragment in self._driver.encode(data)]

    def decode_data(self, shards: Mapping[int, bytes | memoryview]) -> bytes:
        """The framed data behind the k lowest of `shards`."""
        indices = sorted(shards)[: self.k]
        if len(indices) < self.k or indices[0] < 0 or indices[-1] >= self.n:
            raise DecodeError(f"decoding takes {self.k} shards with indices below {self.n}")
        size = len(shards[indices[0]])
        if any(len(shards[index]) != size for index in indices) or not 0 < size * self.k < 2**31:
            raise DecodeError("the shards are empty, too long or of unequal length")
        if self._driver is None or indices[-1] < self.k:
            return b"".join(shards[index] for index in indices)
        return self._driver.decode([self._header(i, size) + shards[i] for i in indices])

    def unframe(self, data: bytes) -> bytes:
        """The value in framed data. Only the framing that `encode` makes is accepted."""
        length = int.from_bytes(data[:_LENGTH_BYTES])
        end = _LENGTH_BYTES + length
        if self.shard_size(length) * self.k != len(data) or any(data[end:]):
            raise DecodeError("the length or the padding inside the shards is wrong")
        return data[_LENGTH_BYTES:end]

    def _header(self, index: int, size: int) -> bytes:
        header = bytearray(self._template)
        _HEADER_SIZES.pack_into(header, 0, index, size, 0, size * self.k)
        header[_HEADER_CHECKSUM] = zlib.crc32(header[:_HEADER_CHECKED]).to_bytes(4, "little")
        return bytes(header)


@lru_cache(maxsize=64)
def erasure_code(n: int, k: int) -> ErasureCode:
    """A shared code: building one costs far more than using it."""
    return ErasureCode(n, k)

"""The Cauchy code on ISA-L, through pyeclib.

pyeclib prefixes each fragment with a header that it trusts (a false size crashes the process) and
that names the library's version (so it would split commitments). No header ever leaves or enters
this module: they are cut off after encoding, and made here for decoding.
"""

import struct
import zlib
from collections.abc import Mapping

from pyeclib.ec_iface import ECDriver, check_backend_available

_BACKEND = "isa_l_rs_cauchy"
_HEADER_BYTES = 80
# A fragment header opens with: index, payload size, backend metadata size, original size.
_HEADER_SIZES = struct.Struct("<IIIQ")
_HEADER_CHECKED = 59
_HEADER_CHECKSUM = slice(67, 71)

if not check_backend_available(_BACKEND):
    raise ImportError("this pyeclib was built without ISA-L")


class NativeCauchy:
    """pyeclib refuses a code with no parity, so k must be below n."""

    def __init__(self, n: int, k: int) -> None:
        self._k = k
        self._driver = ECDriver(k=k, m=n - k, ec_type=_BACKEND)
        self._template = self._driver.encode(bytes(k))[0][:_HEADER_BYTES]

    def encode(self, data: bytes) -> list[memoryview]:
        return [memoryview(fragment)[_HEADER_BYTES:] for fragment in self._driver.encode(data)]

    def decode(self, shards: Mapping[int, bytes | memoryview]) -> bytes:
        return self._driver.decode([self._header(i, len(s)) + s for i, s in shards.items()])

    def _header(self, index: int, size: int) -> bytes:
        header = bytearray(self._template)
        _HEADER_SIZES.pack_into(header, 0, index, size, 0, size * self._k)
        header[_HEADER_CHECKSUM] = zlib.crc32(header[:_HEADER_CHECKED]).to_bytes(4, "little")
        return bytes(header)

"""What a TUN device with segmentation offload hands over: a virtio header and an IPv4 packet.

For TCP the packet may be a burst, which is several segments behind one set of headers. A network
card would cut it into wire packets, each with its own copy of them.
"""

import socket
import struct

VIRTIO = struct.Struct("=BBHHHH")
"""Flags, kind of offload, header length, segment size, and where the checksum starts and goes."""

_IP = VIRTIO.size
_FIN_AND_PUSH = 0x09


def destination(burst: bytes) -> bytes | None:
    """The four bytes of the address, or None if this is not IPv4."""
    return burst[_IP + 16 : _IP + 20] if burst[_IP] >> 4 == 4 else None


def wire_sizes(burst: bytes) -> list[int]:
    """The IP bytes of each wire packet."""
    _, offload, _, segment, _, _ = VIRTIO.unpack_from(burst)
    if not offload:
        return [len(burst) - _IP]
    _, data = _offsets(burst)
    full, rest = divmod(len(burst) - data, segment)
    return [data - _IP + segment] * full + ([data - _IP + rest] if rest else [])


def is_bare_tcp(burst: bytes) -> bool:
    """Whether this is a TCP packet with no data, such as an acknowledgement."""
    return burst[_IP + 9] == socket.IPPROTO_TCP and _offsets(burst)[1] == len(burst)


def part(burst: bytes, first: int, end: int) -> bytes:
    """A burst of the wire packets from `first` up to `end`.

    The virtio header says that the TCP checksum is still to be made, so no receiver checks it.
    """
    segment = VIRTIO.unpack_from(burst)[3]
    tcp, data = _offsets(burst)
    head, body = bytearray(burst[:data]), burst[data + first * segment : data + end * segment]
    (sequence,) = struct.unpack_from("!I", head, tcp + 4)
    struct.pack_into("!I", head, tcp + 4, (sequence + first * segment) % 2**32)
    if data + end * segment < len(burst):
        head[tcp + 13] &= ~_FIN_AND_PUSH
    struct.pack_into("!H", head, _IP + 2, data - _IP + len(body))
    struct.pack_into("!H", head, _IP + 10, 0)
    struct.pack_into("!H", head, _IP + 10, -int.from_bytes(head[_IP:tcp]) % 0xFFFF)
    return bytes(head) + body


def _offsets(burst: bytes) -> tuple[int, int]:
    """Where the TCP header starts, and where the data does."""
    tcp = _IP + 4 * (burst[_IP] & 15)
    return tcp, tcp + 4 * (burst[tcp + 12] >> 4)

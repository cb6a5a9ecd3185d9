"""Tells one run of an application on this machine from the next, by its listening socket."""

import ipaddress
import os
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import trio

from bbext_node.host import Address

UNKNOWN = bytes(32)

_LISTENING = "0A"


def incarnation(address: Address | Path, stream: trio.SocketStream) -> bytes:
    """`UNKNOWN` for an application on another host. `stream` is connected to it."""
    with suppress(OSError):
        if isinstance(address, Path):
            status = os.stat(address)
            marks = [f"{status.st_ino} {status.st_mtime_ns}"]
        else:
            marks = _listeners(stream)
        if marks:
            boot = Path("/proc/sys/kernel/random/boot_id").read_text()
            return sha256(repr((boot, marks)).encode()).digest()
    return UNKNOWN


def _listeners(stream: trio.SocketStream) -> list[str]:
    """The inodes of the sockets that can have taken this connection."""
    host, port = stream.socket.getpeername()[:2]
    peer = ipaddress.ip_address(host)
    if not (peer.is_loopback or host == stream.socket.getsockname()[0]):
        return []
    # The kernel prints an address in words of four bytes, each in the machine's own order.
    words = memoryview(peer.packed).cast("I")
    places = {f"{ip}:{port:04X}" for ip in ("".join(f"{w:08X}" for w in words), "0" * 8, "0" * 32)}
    tables = (Path("/proc/net", name) for name in ("tcp", "tcp6"))
    rows = (row.split() for t in tables if t.exists() for row in t.read_text().splitlines())
    return sorted({row[9] for row in rows if row[1] in places and row[3] == _LISTENING})

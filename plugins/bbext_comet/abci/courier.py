"""A small process between the node and the application's consensus connection.

FinalizeBlock may not be repeated, and ABCI has no way to ask what came of one. So if the node dies
during a call, this process sees the call through, and leaves word of where the application stands.
It then ends, which frees the lock on that file for the next node.

The file's first byte is the phase. With `RAN`, the response follows at `RESPONSE_AT`. This runs as
a script, and imports next to nothing, since it starts with every connection.
"""

import io
import os
import select
import signal
import socket
import sys

IDLE, BUSY, RAN = b"i", b"b", b"r"
"""No block is open; one may be, in an unknown state; one has run, and waits for its Commit."""
RESPONSE_AT = 33

_FLUSH, _FLUSHED = b"\x12", b"\x1a"
_FINALIZE, _FINALIZED = b"\xa2\x01", b"\xaa\x01"
_COMMIT, _COMMITTED = b"\x5a", b"\x62"
"""The bytes with which those requests and their responses begin."""


class _End:
    def __init__(self, descriptor: int) -> None:
        self.socket = socket.socket(fileno=descriptor)
        self.socket.setblocking(True)
        self._reader = io.BufferedReader(socket.SocketIO(self.socket, "rb"))

    def frames(self, last: bytes, into: list[bytes]) -> None:
        """Add each frame's length and content, up to one that begins with `last`."""
        while not (into and into[-1].startswith(last)):
            length = self._read(1)
            while length[-1] > 0x7F and len(length) < 5:
                length += self._read(1)
            size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(length))
            into += length, self._read(size)

    def send(self, frames: list[bytes]) -> None:
        self.socket.sendall(b"".join(frames))

    def _read(self, size: int) -> bytes:
        if len(data := self._reader.read(size)) < size:
            raise EOFError
        return data


def carry(node: _End, application: _End, file: int, durable: bool) -> None:
    """The node makes one call at a time."""
    response, poller = None, select.poll()
    poller.register(node.socket, select.POLLIN)
    poller.register(application.socket, select.POLLIN)
    try:
        while all(ready == node.socket.fileno() for ready, _ in poller.poll()):
            asked: list[bytes] = []
            answered: list[bytes] = []
            node.frames(_FLUSH, asked)
            if asked[1].startswith((_FINALIZE, _COMMIT)):
                response = None
                os.pwrite(file, BUSY, 0)
                if durable:
                    os.fdatasync(file)
            application.send(asked)
            try:
                application.frames(_FLUSHED, answered)
                if answered[1].startswith(_FINALIZED):
                    response = answered[1]
                elif answered[1].startswith(_COMMITTED):
                    os.pwrite(file, IDLE, 0)
            finally:
                node.send(answered)
    except (EOFError, ConnectionError):
        pass
    if response is not None and os.pwrite(file, response, RESPONSE_AT) == len(response):
        os.ftruncate(file, RESPONSE_AT + len(response))
        os.pwrite(file, RAN, 0)


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    _node, _application, _file, _durable = map(int, sys.argv[1:])
    carry(_End(_node), _End(_application), _file, bool(_durable))

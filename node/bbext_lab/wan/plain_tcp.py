"""What plain TCP does on a network's links, with the machine's own congestion control."""

import socket
import statistics
import struct
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from itertools import combinations

from bbext_lab.namespaces import Network
from bbext_node.errors import NodeError

_CHUNK = 2**18
_TIMEOUT_SECONDS = 60


def all_to_all(network: Network, hosts: int, warm_up: float = 3, seconds: float = 10) -> float:
    """The bytes a second that each of the first `hosts` delivers, while all stream to all."""
    received: list[int] = []

    def send(end: socket.socket) -> None:
        chunk = bytes(_CHUNK)
        with suppress(OSError):
            while True:
                end.sendall(chunk)

    def receive(end: socket.socket) -> None:
        buffer = bytearray(_CHUNK)
        with suppress(OSError):
            while size := end.recv_into(buffer):
                received.append(size)

    with ThreadPoolExecutor(2 * hosts * hosts) as pool, ExitStack() as stack:
        pairs = [stack.enter_context(connected(network, *p)) for p in combinations(range(hosts), 2)]
        for pair in pairs:
            for end in pair:
                end.settimeout(None)
                pool.submit(send, end)
                pool.submit(receive, end)
        time.sleep(warm_up)
        first, started = len(received), time.monotonic()
        time.sleep(seconds)
        return sum(received[first:]) / (time.monotonic() - started) / hosts


def message_delay(network: Network, rounds: int = 9) -> float:
    """The seconds that a byte takes between two idle hosts: half the median round trip."""
    times = []
    with connected(network, 0, 1) as (near, far):
        for _ in range(rounds):
            started = time.monotonic()
            near.sendall(b"?")
            far.sendall(far.recv(1))
            near.recv(1)
            times.append(time.monotonic() - started)
    return statistics.median(times) / 2


@contextmanager
def connected(network: Network, one: int, other: int) -> Iterator[tuple[socket.socket, ...]]:
    """Both ends of a connection between two hosts. It is reset at the end, so nothing lingers."""
    with ExitStack() as stack:
        with network.as_host(other):
            listener = stack.enter_context(socket.create_server((network.hosts[other], 0)))
        listener.settimeout(_TIMEOUT_SECONDS)
        try:
            with network.as_host(one):
                near = socket.create_connection(listener.getsockname(), _TIMEOUT_SECONDS)
            stack.callback(_reset, near)
            far = listener.accept()[0]
            stack.callback(_reset, far)
            far.settimeout(_TIMEOUT_SECONDS)
            yield near, far
        except TimeoutError:
            raise NodeError("plain TCP does not get through these links") from None


def _reset(end: socket.socket) -> None:
    end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()

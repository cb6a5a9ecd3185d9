"""Several hosts on one machine: Linux network namespaces on a bridge of their own.

The namespaces have no names and no link to the machine's network. Only this process's descriptors
and the commands started in them keep them alive, so the kernel removes them however a run ends.
"""

import ctypes
import os
import subprocess
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from ipaddress import IPv4Interface

from bbext_node.errors import NodeError

_CLONE_NEWNET = 0x40000000
_OWN = "/proc/thread-self/ns/net"
_CLIENT = IPv4Interface("10.77.0.1/16")
_SMALLEST_BURST = 32 * 1024

_libc = ctypes.CDLL(None, use_errno=True)


class NoNamespaces(NodeError):
    def __init__(self, cause: object) -> None:
        super().__init__(f"cannot make a test network ({cause}); it needs root and iproute2")


class Network:
    """Host i has the address `hosts[i]`. A client's namespace is on the same bridge."""

    def __init__(self, switch: int, client: int, spaces: list[int]) -> None:
        self._switch, self._client, self._spaces = switch, client, spaces
        self.hosts = [str(_CLIENT.ip + 1 + host) for host in range(len(spaces))]
        _run(switch, "ip link add bridge0 up type bridge")
        self._plug(client, "client", str(_CLIENT.ip))
        for host, space in enumerate(spaces):
            self._plug(space, f"host{host}", self.hosts[host])

    def prefix(self, host: int) -> list[str]:
        """Put before a command to run it on `host`. The command keeps the process id."""
        return _prefix(self._spaces[host])

    def as_client(self) -> AbstractContextManager[None]:
        """Moves this thread, with the sockets, threads and processes that it makes meanwhile."""
        return _inside(self._client)

    def cut(self, host: int) -> None:
        """Drop all that `host` sends or is sent, with no error at either end."""
        _run(self._switch, f"ip link set host{host} nomaster")

    def heal(self, host: int) -> None:
        _run(self._switch, f"ip link set host{host} master bridge0")

    def cap_uplink(self, host: int, bits_per_second: int) -> None:
        burst = max(bits_per_second // 8 // 100, _SMALLEST_BURST)
        shape = f"rate {bits_per_second}bit burst {burst} latency 100ms"
        _run(self._spaces[host], f"tc qdisc replace dev eth0 root tbf {shape}")

    def _plug(self, space: int, port: str, address: str) -> None:
        _run(self._switch, f"ip link add {port} type veth peer name eth0 netns {_path(space)}")
        _run(self._switch, f"ip link set {port} master bridge0 up")
        _run(space, f"ip address add {address}/{_CLIENT.network.prefixlen} dev eth0")
        _run(space, "ip link set eth0 up")
        _run(space, "ip link set lo up")


@contextmanager
def namespaces(hosts: int, *, uplink_bits_per_second: int | None = None) -> Iterator[Network]:
    """Raises `NoNamespaces` where they cannot be made."""
    with ExitStack() as stack:
        spaces = []
        for _ in range(hosts + 2):
            with _inside(None):
                spaces.append(stack.enter_context(open(_OWN, "rb")).fileno())
        network = Network(spaces[0], spaces[1], spaces[2:])
        if uplink_bits_per_second:
            for host in range(hosts):
                network.cap_uplink(host, uplink_bits_per_second)
        yield network


@contextmanager
def _inside(space: int | None) -> Iterator[None]:
    """Move this thread into `space`, or into a new namespace, and back."""
    with open(_OWN, "rb") as before:
        _check(_libc.unshare(_CLONE_NEWNET) if space is None else _libc.setns(space, _CLONE_NEWNET))
        try:
            yield
        finally:
            _check(_libc.setns(before.fileno(), _CLONE_NEWNET))


def _check(status: int) -> None:
    if status:
        raise NoNamespaces(os.strerror(ctypes.get_errno()))


def _path(space: int) -> str:
    return f"/proc/{os.getpid()}/fd/{space}"


def _prefix(space: int) -> list[str]:
    return ["nsenter", f"--net={_path(space)}"]


def _run(space: int, command: str) -> None:
    try:
        subprocess.run([*_prefix(space), *command.split()], capture_output=True, check=True)
    except FileNotFoundError:
        raise NoNamespaces("nsenter is not installed") from None
    except subprocess.CalledProcessError as error:
        raise NoNamespaces(f"{command}: {error.stderr.decode().strip()}") from None

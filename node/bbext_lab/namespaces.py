"""Several hosts on one machine: Linux network namespaces, with wide-area links between them.

Hosts reach each other through `wan.router`. Clients have a namespace with a direct line to each
host, so their traffic is neither shaped nor counted.

The namespaces have no names and no link to the machine's network. Only this process's descriptors
and the commands started in them keep them alive, and the router ends when its pipe from this
process does. So the kernel removes everything however a run ends.
"""

import ctypes
import fcntl
import os
import struct
import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from ipaddress import IPv4Interface
from pathlib import Path

from bbext_lab.wan.links import Links
from bbext_node.errors import NodeError

_CLONE_NEWNET = 0x40000000
_TUNSETIFF, _TUNSETOFFLOAD = 0x400454CA, 0x400454D0
_TUN_WITH_VIRTIO_HEADER = 0x0001 | 0x1000 | 0x4000
_CHECKSUM_AND_TSO4 = 0x01 | 0x02
_OWN = "/proc/thread-self/ns/net"
_CLIENT = IPv4Interface("10.77.0.1/16")
_PACKET_BYTES = 1500
_LONGEST_BURST = 40
_UNSHAPED = Links()

_libc = ctypes.CDLL(None, use_errno=True)


class NoNamespaces(NodeError):
    def __init__(self, cause: object) -> None:
        super().__init__(
            f"cannot make a test network ({cause}); it needs root, iproute2 and /dev/net/tun"
        )


class Network:
    """Host i has the address `hosts[i]`. `stack` is given all that must be closed."""

    def __init__(self, stack: ExitStack, hosts: int, links: Links) -> None:
        self.links = links
        self.hosts = [str(_CLIENT.ip + 1 + host) for host in range(hosts)]
        self._client, *self._spaces = (_new_space(stack) for _ in range(hosts + 1))
        devices = [self._plug(stack, host) for host in range(hosts)]
        _configure(self._client, "link set lo up")
        command = [sys.executable, "-P", "-m", "bbext_lab.wan.router"]
        command += [str(links.delay_ms / 1000), str(links.loss), str(links.grain_seconds)]
        command += [f"{host}={device}" for host, device in zip(self.hosts, devices, strict=True)]
        self.router = stack.enter_context(
            subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=devices,
                start_new_session=True,
            )
        )
        self._tell("count")
        if links.mbit:
            for host in range(hosts):
                self.cap_uplink(host, links.mbit)

    def prefix(self, host: int) -> list[str]:
        """Put before a command to run it on `host`. The command keeps the process id."""
        return ["nsenter", f"--net={_path(self._spaces[host])}"]

    def as_client(self) -> AbstractContextManager[None]:
        """Moves this thread, with the sockets, threads and processes that it makes meanwhile."""
        return _inside(self._client)

    def as_host(self, host: int) -> AbstractContextManager[None]:
        return _inside(self._spaces[host])

    def cut(self, host: int) -> None:
        """Drop all between `host` and the other hosts, with no error at either end."""
        self._tell(f"cut {host}")

    def heal(self, host: int) -> None:
        self._tell(f"heal {host}")

    def cap_uplink(self, host: int, mbit: float) -> None:
        rate = mbit * 1e6 / 8
        burst = min(max(int(rate * self.links.grain_seconds / _PACKET_BYTES), 1), _LONGEST_BURST)
        _configure(self._spaces[host], f"link set wan gso_max_segs {burst}")
        self._tell(f"rate {host} {rate}")

    def bytes_sent(self) -> int:
        """The IP bytes that hosts have sent each other, with those that were lost on the way."""
        return self._tell("count")

    def _tell(self, command: str) -> int:
        assert self.router.stdin and self.router.stdout
        try:
            self.router.stdin.write(f"{command}\n".encode())
            return int(self.router.stdout.readline())
        except (BrokenPipeError, ValueError):
            raise NodeError("the router of the test network has stopped") from None

    def _plug(self, stack: ExitStack, host: int) -> int:
        """Give `host` its two devices, and return the router's end of the one to other hosts."""
        with self.as_host(host):
            try:
                device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
                stack.callback(os.close, device)
                request = struct.pack("16sH22x", b"wan", _TUN_WITH_VIRTIO_HEADER)
                fcntl.ioctl(device, _TUNSETIFF, request)
                fcntl.ioctl(device, _TUNSETOFFLOAD, _CHECKSUM_AND_TSO4)
            except OSError as error:
                raise NoNamespaces(f"/dev/net/tun: {error.strerror}") from None
            # TCP then fills its bursts on long links too. Without this the router only costs more.
            with suppress(OSError):
                Path("/proc/sys/net/ipv4/tcp_tso_rtt_log").write_text("31")
        address, line = self.hosts[host], f"host{host}"
        _configure(
            self._spaces[host],
            "link set lo up",
            f"address add {address}/{_CLIENT.network.prefixlen} dev wan",
            "link set wan up txqueuelen 10000",
            f"link add clients type veth peer name {line} netns {_path(self._client)}",
            f"address add {address} peer {_CLIENT.ip} dev clients",
            "link set clients up",
        )
        _configure(
            self._client,
            f"address add {_CLIENT.ip} peer {address} dev {line}",
            f"link set {line} up",
        )
        return device


@contextmanager
def namespaces(hosts: int, links: Links = _UNSHAPED) -> Iterator[Network]:
    """Raises `NoNamespaces` where they cannot be made."""
    with ExitStack() as stack:
        yield Network(stack, hosts, links)


def _new_space(stack: ExitStack) -> int:
    with _inside(None):
        return stack.enter_context(open(_OWN, "rb")).fileno()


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


def _configure(space: int, *lines: str) -> None:
    command = ["nsenter", f"--net={_path(space)}", "ip", "-batch", "-"]
    try:
        subprocess.run(command, input="\n".join(lines), text=True, capture_output=True, check=True)
    except FileNotFoundError:
        raise NoNamespaces("nsenter is not installed") from None
    except subprocess.CalledProcessError as error:
        raise NoNamespaces(" ".join(error.stderr.split())) from None

"""Network addresses as config writes them, and listening on one."""

import errno
import ipaddress
import re
import socket
from typing import NamedTuple, Self

import trio

from bbext_node.errors import NodeError

_HOST_PORT = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_][A-Za-z0-9_.-]*)):([0-9]{1,5})")
_BACKLOG = 512


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _HOST_PORT.fullmatch(text)
        if not match or not 0 < int(match[3]) < 2**16:
            raise ValueError(f"{text!r} is not HOST:PORT with a port from 1 to 65535")
        if match[1]:
            try:
                ipaddress.IPv6Address(match[1])
            except ValueError:
                raise ValueError(f"{text!r} has no IPv6 address in its brackets") from None
        return cls(match[1] or match[2], int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class ForeignAddress(NodeError):
    """The host is not this machine, as far as it can tell."""


def bind(address: Address) -> socket.socket:
    """Listen on the first of the host's addresses that this machine has. `::` takes IPv4 too."""
    failure = f"cannot listen on {address}"
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise ForeignAddress(
            f"{failure}: the name does not resolve ({getattr(error, 'strerror', error)}); "
            "correct it in DNS or in config.toml"
        ) from None
    # Some systems add a loopback address to the host's own name, which no peer can reach.
    local = is_loopback(address.host)
    found.sort(key=lambda entry: (is_loopback(str(entry[4][0])) != local, entry[0]))
    for family, _, _, _, place in found:
        both = place[0] == "::" and socket.has_dualstack_ipv6()
        try:
            return socket.create_server(place, family=family, backlog=_BACKLOG, dualstack_ipv6=both)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                cause = f"port {address.port} is in use; stop what holds it, or choose another port"
            elif error.errno == errno.EACCES:
                cause = f"this user may not take port {address.port}; choose one above 1023"
            elif error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                continue
            else:
                cause = str(error)
            raise NodeError(f"{failure}: {cause}") from None
    raise ForeignAddress(f"{failure}: this machine has no such address; correct it in config.toml")


def listen(address: Address) -> trio.socket.SocketType:
    return trio.socket.from_stdlib_socket(bind(address))

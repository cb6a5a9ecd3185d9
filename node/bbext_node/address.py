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


def bind(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family, backlog=_BACKLOG)
    except (OSError, UnicodeError) as error:
        code = getattr(error, "errno", None)
        if code == errno.EADDRINUSE:
            cause = f"port {address.port} is in use; stop what holds it, or choose another port"
        elif code == errno.EADDRNOTAVAIL:
            cause = "this machine has no such address; correct it in config.toml"
        else:
            cause = str(error)
        raise NodeError(f"cannot listen on {address}: {cause}") from None


def listen(address: Address) -> trio.socket.SocketType:
    return trio.socket.from_stdlib_socket(bind(address))

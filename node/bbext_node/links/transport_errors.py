"""Why there is no link, in words for an operator. Each text goes on from "node 2 at HOST:PORT"."""

import errno
import os
import socket
import ssl

_IF_MOVED = "if it has moved, put its new address into peers.addresses"


class Refusal(Exception):
    """Something answers at the other end, and there can be no link to it."""


def is_rejection(error: Exception) -> bool:
    """Whether the other end has refused this one's TLS certificate or handshake."""
    return isinstance(error, ssl.SSLError) and "ALERT" in str(getattr(error, "reason", None))


def explain(error: Exception) -> str:
    match error:
        case Refusal():
            return str(error)
        case ssl.SSLCertVerificationError():
            return (
                "shows a TLS certificate that is not a validator's of this chain; "
                f"it belongs to another chain, or the address is wrong; {_IF_MOVED}"
            )
        case ssl.SSLError() if is_rejection(error):
            return (
                f"rejects this node's TLS certificate or handshake ({error.reason}); unless this "
                "node is a newcomer that waits for approval, compare genesis.json"
            )
        case ssl.SSLError():
            reason = getattr(error, "reason", None) or type(error).__name__
            return f"does not speak a validator's TLS ({reason}); check the address and port"
        case socket.gaierror() | UnicodeError():
            reason = getattr(error, "strerror", error)
            return f"has a name that does not resolve ({reason}); {_IF_MOVED}"
        case ConnectionRefusedError():
            return f"is not reachable: connection refused; check that it runs, and {_IF_MOVED}"
        case TimeoutError():
            return f"does not answer: timed out; check any firewall, and {_IF_MOVED}"
        case ConnectionError():
            return "has closed the connection"
        case OSError(errno=errno.EMFILE | errno.ENFILE):
            return "cannot be dialled, as this node has too many open files; raise its limit"
        case OSError(errno=int(code)):
            return f"is not reachable: {os.strerror(code).lower()}; {_IF_MOVED}"
        case _:
            return f"is not reachable: {error}"

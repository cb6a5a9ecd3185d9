"""The ways in which one node fails to answer. Failover decides what they add up to."""

from bbext_client.errors import Refused

_MAX_MESSAGE = 300


class TransportError(Exception):
    """A node gave no usable answer, and the message names it.

    If not `reached`, the node saw nothing of the request.
    """

    def __init__(self, message: str, *, reached: bool = True) -> None:
        super().__init__(message)
        self.reached = reached


class Down(TransportError):
    """The connection failed, and may work later."""


class Untrusted(Down):
    """The node's TLS certificate is not one that this client knows."""


class NotServing(Down):
    """The node is no validator, so it may know of a change that this client does not."""


class Busy(TransportError):
    def __init__(self, message: str, seconds: float) -> None:
        super().__init__(message)
        self.seconds = seconds


class Barred(TransportError):
    """A proxy or one node's settings turned the request down. That says nothing of the others."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message, reached=False)
        self.refusal = Refused(code, message)


class Outdated(Barred):
    """The node is of a release that lacks what was asked for. Another may have it."""

    def __init__(self, message: str) -> None:
        super().__init__("needs-upgrade", message)


def quoted(text: str) -> str:
    """Another's words, cut short and safe to print."""
    return "".join(c if c.isprintable() else "?" for c in text[:_MAX_MESSAGE])

"""A TCP connection to a host that may have several addresses, or none yet."""

import socket

import trio

from bbext_node.address import Address

CONNECT_SECONDS = 5

_HEAD_START_SECONDS = 0.25


async def connect(address: Address, attempt: int) -> trio.SocketStream:
    """Look the name up afresh, and take the first of its addresses to answer.

    Each `attempt` starts with the next one, in case the first to answer is not the peer.
    Raises `OSError` or `UnicodeError`.
    """
    # The resolver has its own timeouts. One that first waits for a dead server must get to answer.
    found = await trio.socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    hosts = list(dict.fromkeys(str(entry[4][0]) for entry in found))
    first = attempt % len(hosts)
    streams: list[trio.SocketStream] = []
    errors: list[OSError] = []

    async def reach(host: str, failed: trio.Event) -> None:
        try:
            streams.append(await trio.open_tcp_stream(host, address.port))
            race.cancel_scope.cancel()
        except OSError as error:
            errors.append(_root(error))
            failed.set()

    try:
        with trio.move_on_after(CONNECT_SECONDS):
            async with trio.open_nursery() as race:
                for host in hosts[first:] + hosts[:first]:
                    race.start_soon(reach, host, failed := trio.Event())
                    with trio.move_on_after(_HEAD_START_SECONDS):
                        await failed.wait()
        if streams:
            return streams.pop(0)
    finally:
        for stream in streams:
            stream.socket.close()
    if len(errors) < len(hosts):
        raise TimeoutError
    # A refusal comes from the host itself, so it says more than a missing route to another address.
    raise max(errors, key=lambda error: (isinstance(error, ConnectionError), error.errno or 0))


def _root(error: OSError) -> OSError:
    cause = error.__cause__
    if isinstance(cause, ExceptionGroup):
        cause = cause.exceptions[0]
    return cause if isinstance(cause, OSError) else error

"""Opens a TCP connection to a host name, which may have several addresses or not resolve yet."""

import socket

import trio

from bbext_node.address import Address

CONNECT_SECONDS = 5
"""Time for three tries, as Linux sends a lost SYN again after one second and after three."""

_HEAD_START_SECONDS = 0.25
"""Before the host's next address is tried too. It is the usual delay of Happy Eyeballs."""


async def connect(address: Address, attempt: int) -> trio.SocketStream:
    """Look the name up afresh, and take the first of its addresses to answer.

    Each `attempt` starts with the next one, in case the first to answer is not the peer.
    Raises `OSError` or `UnicodeError`.
    """
    # This is outside our timeout, since a resolver may wait out a dead server and then succeed.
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

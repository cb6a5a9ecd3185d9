"""Serves the API on Hypercorn's trio connection handler, with a bound on connections.

Hypercorn's own accept loop has no such bound, and clients could use up the descriptors that the
journal and the peer links need.
"""

import logging
import socket
import ssl
from dataclasses import dataclass
from typing import Any, Self

import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext

from bbext_chain.ledger.documents import DocumentError
from bbext_client.home import read_document
from bbext_node.address import Address, is_loopback
from bbext_node.api.replies import error_reply
from bbext_node.home import CONFIG, NodeHome

MAX_CONNECTIONS = 512
IDLE_SECONDS = 15
MIN_TOKEN_LENGTH = 16

_UNREAD_MILLISECONDS = 30_000
_LINGER_SECONDS = 2

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Exposure:
    """Where the API listens, and what protects it."""

    address: Address
    tls: ssl.SSLContext | None
    token: str | None

    @classmethod
    def of(cls, home: NodeHome, insecure: bool) -> Self:
        api, where = home.config.api, home.folder / CONFIG
        address, tls, token = Address.parse(api.listen), None, None
        if not (is_loopback(address.host) or insecure or (api.tls_file and api.token_file)):
            raise DocumentError(
                f"{where}: field `api.listen`: {address} is beyond loopback, which needs TLS and a "
                "token; set `api.tls_file` and `api.token_file`, or pass --insecure-api"
            )
        if api.tls_file:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            try:
                tls.load_cert_chain(home.folder / api.tls_file, password="")
            except OSError:
                raise DocumentError(
                    f"{where}: field `api.tls_file`: {home.folder / api.tls_file} is not a "
                    "readable PEM file with a certificate and its key"
                ) from None
        if api.token_file:
            text = read_document(home.folder / api.token_file, bytes)
            token = text.decode("utf-8-sig", "replace").strip()
            if len(token) < MIN_TOKEN_LENGTH or not (token.isascii() and token.isprintable()):
                raise DocumentError(
                    f"{where}: field `api.token_file`: a token is one line of "
                    f"{MIN_TOKEN_LENGTH} or more ASCII characters"
                )
        return cls(address, tls, token)

    @property
    def url(self) -> str:
        return f"{'https' if self.tls else 'http'}://{self.address}"


async def serve(app: Any, listener: trio.SocketListener, tls: ssl.SSLContext | None) -> None:
    config = Config()
    config.errorlog = logger
    config.include_server_header = False
    config.keep_alive_timeout = IDLE_SECONDS
    config.ssl_handshake_timeout = IDLE_SECONDS
    config.keep_alive_max_requests = 2**62
    wrapper, context = ASGIWrapper(app), WorkerContext(None)
    connections: set[trio.SocketStream] = set()

    async def handle(tcp: trio.SocketStream) -> None:
        stream: Any = tcp
        if tls:
            stream = trio.SSLStream(tcp, tls, server_side=True, https_compatible=True)
        connections.add(tcp)
        try:
            if len(connections) <= MAX_CONNECTIONS:
                tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNREAD_MILLISECONDS)
                await TCPServer(wrapper, config, context, {}, stream).run()
            elif len(connections) <= MAX_CONNECTIONS + MAX_CONNECTIONS // 4:
                await _turn_away(stream)
        except Exception as error:
            # Whatever one client's bytes do to the HTTP stack ends with its connection.
            logger.debug("a client's connection failed: %r", error)
        finally:
            connections.discard(tcp)

    async def close_at_exit() -> None:
        # Hypercorn shields its writes, so a client that does not read would hold up the exit.
        try:
            await trio.sleep_forever()
        finally:
            for tcp in connections:
                tcp.socket.close()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(close_at_exit)
        await trio.serve_listeners(handle, [listener])


async def _turn_away(stream: trio.abc.Stream) -> None:
    reply = error_reply("busy", "this node has too many connections; try again shortly")
    lines = [b"HTTP/1.1 429 Too Many Requests", b"connection: close"]
    lines += [b"%b: %b" % header for header in reply.raw_headers]
    with trio.move_on_after(_LINGER_SECONDS):
        await stream.send_all(b"\r\n".join([*lines, b"", bytes(reply.body)]))
        # Closing with the request unread would reset the connection, and lose the reply.
        while await stream.receive_some():
            pass

"""Where the API listens, and how many clients it serves at once."""

import logging
import socket
import ssl
from dataclasses import dataclass, field
from typing import Self

import trio
from starlette.applications import Starlette

from bbext_chain.ledger.documents import DocumentError, to_text
from bbext_node.address import Address, is_loopback
from bbext_node.api.connection import Connection
from bbext_node.api.replies import error_reply
from bbext_node.home.folder import CONFIG, NodeHome

MAX_CONNECTIONS = 512
MAX_REFUSALS = 128
"""Further connections that are being told so. Any beyond these are closed unanswered."""
MIN_TOKEN_LENGTH = 16

_GIVE_WAY_SECONDS = 1
_UNSENT_BYTES = 128 * 1024

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Exposure:
    """Where the API listens, and what protects it."""

    address: Address
    tls: ssl.SSLContext | None
    token: str | None = field(repr=False)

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
            except (OSError, ValueError):
                raise DocumentError(
                    f"{where}: field `api.tls_file`: it names no readable PEM file in "
                    f"{home.folder} with a certificate and its key"
                ) from None
        if api.token_file:
            try:
                token = to_text((home.folder / api.token_file).read_bytes()).strip()
            except (OSError, ValueError):
                # The value is left out: it may be the token itself, put there by mistake.
                raise DocumentError(
                    f"{where}: field `api.token_file`: it names no readable text file in "
                    f"{home.folder}"
                ) from None
            if len(token) < MIN_TOKEN_LENGTH or not (token.isascii() and token.isprintable()):
                raise DocumentError(
                    f"{where}: field `api.token_file`: a token is one line of "
                    f"{MIN_TOKEN_LENGTH} or more ASCII characters"
                )
        return cls(address, tls, token)

    @property
    def url(self) -> str:
        return f"{'https' if self.tls else 'http'}://{self.address}"


async def serve(app: Starlette, listener: trio.SocketListener, tls: ssl.SSLContext | None) -> None:
    """Clients are bounded, or they could use up the descriptors that journal and peers need."""
    served: set[Connection] = app.state.connections
    refused: set[Connection] = set()

    async def handle(tcp: trio.SocketStream) -> None:
        stream: trio.abc.Stream = tcp
        if tls:
            stream = trio.SSLStream(tcp, tls, server_side=True, https_compatible=True)
        connection = Connection(tcp, stream)
        try:
            if len(served) < MAX_CONNECTIONS or _drop_idlest(served):
                served.add(connection)
                # The kernel, too, holds little for a client that does not read.
                tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
                await connection.serve(app)
            elif len(refused) < MAX_REFUSALS:
                refused.add(connection)
                reply = error_reply("busy", "this node has too many connections; try again shortly")
                app.state.metrics.replies[reply.status_code] += 1
                await connection.refuse(reply)
        except Exception as error:
            # Only the kind of error is logged: its text could quote a header, and so the token.
            logger.debug("a client's connection failed: %s", type(error).__name__)
        finally:
            served.discard(connection)
            refused.discard(connection)

    await trio.serve_listeners(handle, [listener])


def _drop_idlest(connections: set[Connection]) -> bool:
    """Make room, so that connections which ask nothing cannot keep a client out."""
    waiting = {c: c.idle_since for c in connections if c.idle_since is not None}
    idlest = min(waiting, key=waiting.__getitem__, default=None)
    if idlest is None or trio.current_time() < waiting[idlest] + _GIVE_WAY_SECONDS:
        return False
    idlest.close()
    connections.remove(idlest)
    return True

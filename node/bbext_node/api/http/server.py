"""Accepting clients, and how many are served at once."""

import logging

import trio
from starlette.applications import Starlette

from bbext_node.api.http.capacity import Capacity
from bbext_node.api.http.connection import Connection
from bbext_node.api.http.heads import MAX_HEAD_BYTES
from bbext_node.api.http.listener import ApiListener
from bbext_node.api.http.wire import Wire
from bbext_node.api.replies import error_reply

_GIVE_WAY_SECONDS = 1

logger = logging.getLogger(__name__)


async def serve(
    app: Starlette, listener: trio.SocketListener, api_listener: ApiListener, capacity: Capacity
) -> None:
    """Clients are bounded, or they could use up the descriptors that journal and peers need."""
    served: set[Connection] = app.state.connections
    refused: set[Connection] = set()
    uploads = app.state.budgets.upload_bytes
    head_limit = getattr(app.state, "max_head_bytes", None) or MAX_HEAD_BYTES

    async def attend(connection: Connection) -> None:
        try:
            if len(served) < capacity.connections or _drop_idlest(served):
                served.add(connection)
                await connection.serve(app)
            elif len(refused) < capacity.refusals or _drop_idlest(refused):
                refused.add(connection)
                reply = error_reply("busy", "this node has too many connections; try again shortly")
                app.state.metrics.replies[reply.status_code] += 1
                await connection.refuse(reply)
        finally:
            served.discard(connection)
            refused.discard(connection)

    async def handle(tcp: trio.SocketStream) -> None:
        try:
            await attend(Connection(Wire(tcp, api_listener.tls), uploads, head_limit))
        except Exception as error:
            # Only the kind of error is logged: its text could quote a header, and so the token.
            logger.debug("a client's connection failed: %s", type(error).__name__)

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

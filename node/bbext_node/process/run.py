"""A validator as a process: listeners, signals, and the failures that end it."""

import logging
import signal
from contextlib import ExitStack
from pathlib import Path

import trio

from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.execution import Diverged
from bbext_node.address import Address, is_loopback, listen
from bbext_node.api.app import make_app
from bbext_node.api.server import Exposure, serve
from bbext_node.errors import NodeError
from bbext_node.home.folder import NodeHome
from bbext_node.node import open_node
from bbext_node.process.tuning import tune_process
from bbext_storage.errors import StorageError

logger = logging.getLogger(__name__)


def run_node(folder: Path, *, insecure_api: bool = False) -> None:
    """Run until SIGINT or SIGTERM. Raises `NodeError` if the node cannot start or must stop."""
    tune_process()
    try:
        trio.run(_run_until_signal, NodeHome.load(folder), insecure_api)
    except* (NodeError, StorageError, DocumentError, Diverged) as group:
        cause: BaseException = group
        while isinstance(cause, BaseExceptionGroup):
            cause = cause.exceptions[0]
        failure = NodeError(str(cause))
    else:
        return
    raise failure


async def serve_node(home: NodeHome, insecure_api: bool = False) -> None:
    """Run a validator and its API until cancelled."""
    exposure = Exposure.of(home, insecure_api)
    peer_address = Address.parse(home.config.peers.listen)
    failures: list[Exception] = []
    with ExitStack() as stack:
        node = stack.enter_context(open_node(home))
        peers, clients = (
            trio.SocketListener(stack.enter_context(listen(address)))
            for address in (peer_address, exposure.address)
        )
        async with trio.open_nursery() as nursery:

            def stop(error: Exception) -> None:
                failures.append(error)
                nursery.cancel_scope.cancel()

            app = make_app(node, exposure.token, is_loopback(exposure.address.host), stop)
            nursery.start_soon(node.run, peers)
            nursery.start_soon(serve, app, clients, exposure.tls)
            logger.info(
                "node %d of chain %s is at height %d; peers on %s, clients on %s",
                home.me,
                home.genesis.chain_id.hex()[:16],
                node.chain.tip.height,
                peer_address,
                exposure.url,
            )
    if failures:
        raise failures[0]


async def _run_until_signal(home: NodeHome, insecure_api: bool) -> None:
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(serve_node, home, insecure_api)
            await anext(signals)
            logger.info("stopping")
            nursery.cancel_scope.cancel()

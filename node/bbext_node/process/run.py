"""A validator as a process: listeners, signals, and the failures that end it."""

import logging
import signal
from contextlib import ExitStack
from pathlib import Path

import trio

from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.execution import Halt
from bbext_node.address import Address, is_loopback, listen
from bbext_node.api.app import make_app
from bbext_node.api.capacity import Capacity
from bbext_node.api.exposure import Exposure
from bbext_node.api.server import serve
from bbext_node.errors import NodeError
from bbext_node.home.folder import NodeHome
from bbext_node.node import open_node
from bbext_node.process.resources import claim_descriptors, memory_limit
from bbext_node.process.tuning import tune_process
from bbext_storage.errors import StorageError

logger = logging.getLogger(__name__)


def run_node(folder: Path, *, insecure_api: bool = False) -> None:
    """Run until SIGINT or SIGTERM. Raises `NodeError` if the node cannot start or must stop."""
    # Until the certificate and the token are first read, there is nothing to read again.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    tune_process()
    try:
        trio.run(_run_until_signal, NodeHome.load(folder), insecure_api)
    except* (NodeError, StorageError, DocumentError, Halt) as group:
        cause: BaseException = group
        while isinstance(cause, BaseExceptionGroup):
            cause = cause.exceptions[0]
        failure = NodeError(str(cause))
    else:
        return
    raise failure


async def _serve(home: NodeHome, exposure: Exposure) -> None:
    """Run a validator and its API until cancelled."""
    descriptors = claim_descriptors()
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

            logger.info(
                "node %d of chain %s is at height %d; peers on %s, clients on %s",
                home.me,
                home.genesis.chain_id.hex()[:16],
                node.chain.tip.height,
                peer_address,
                exposure.url,
            )
            limits, local = home.config.limits, is_loopback(exposure.address.host)
            capacity = Capacity.within(descriptors, memory_limit(), len(node.peers), limits)
            app = make_app(node, exposure, local, stop, capacity.budgets)
            nursery.start_soon(node.run, peers)
            nursery.start_soon(serve, app, clients, exposure, capacity)
            nursery.start_soon(exposure.watch_expiry)
    if failures:
        raise failures[0]


async def _run_until_signal(home: NodeHome, insecure_api: bool) -> None:
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals:
        exposure = Exposure.of(home, insecure_api)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_serve, home, exposure)
            while await anext(signals) == signal.SIGHUP:
                exposure.reload()
            logger.info("stopping")
            nursery.cancel_scope.cancel()

"""A validator as a process: listeners, signals, and the failures that end it."""

import logging
import signal
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import trio

from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.execution import Halt
from bbext_node.address import Address, is_loopback, listen
from bbext_node.api.app import make_app, make_side_app
from bbext_node.api.http.capacity import Capacity
from bbext_node.api.http.listener import ApiListener
from bbext_node.api.http.server import serve
from bbext_node.chain.hosted import Hosted
from bbext_node.errors import NodeError, OutdatedJournal, first_cause
from bbext_node.home.folder import REMOVED, NodeHome
from bbext_node.node import open_node
from bbext_node.process import machine
from bbext_node.process.allocator import tune_process
from bbext_node.process.resources import claim_descriptors, memory_limit
from bbext_storage.errors import StorageError, file_errors

logger = logging.getLogger(__name__)


def run_node(folder: Path, *, insecure_api: bool = False, app: Mapping[str, Any] = {}) -> None:
    """Run until SIGINT, SIGTERM or removal. Raises `NodeError` if the node cannot go on.

    `app` overrides settings in that table of the config.
    """
    # Until the TLS certificate and the token are first read, there is nothing to read again.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    tune_process()
    try:
        home = NodeHome.load(folder)
        home.config.app.update(app)
        if home.config.app and not isinstance(home.application, Hosted):
            raise NodeError(
                f"`{next(iter(home.config.app))}` is for an application in a process of its own, "
                f"and this chain's application, {home.genesis.app}, runs inside the node"
            )
        if not (folder / REMOVED).exists():
            trio.run(_run_until_signal, home, insecure_api)
        if (folder / REMOVED).exists():
            logger.warning(
                "this validator has been removed from the chain, so it stops; all that it had "
                "accepted is with the others, and to return it must enrol in a new folder"
            )
    except* (NodeError, StorageError, DocumentError, Halt) as group:
        failure = NodeError(str(first_cause(group)))
    else:
        return
    raise failure


async def _serve(home: NodeHome, api_listener: ApiListener, insecure_api: bool) -> None:
    """Run a validator and its API until cancelled, or until it has been removed."""
    descriptors = claim_descriptors()
    peer_address = Address.parse(home.config.peers.listen)
    failures: list[Exception] = []
    with ExitStack() as stack:
        node = stack.enter_context(open_node(home))
        node.health.sources.append(partial(machine.warnings, node.parts))
        if side := node.guest and node.guest.listener:
            side_listener = api_listener.beside(side.address, side.setting, insecure_api)
            side_clients = trio.SocketListener(stack.enter_context(listen(side.address)))
        peers, clients = (
            trio.SocketListener(stack.enter_context(listen(address)))
            for address in (peer_address, api_listener.address)
        )
        async with trio.open_nursery() as nursery:

            def stop(error: Exception) -> None:
                failures.append(error)
                nursery.cancel_scope.cancel()

            async def run_until_removed() -> None:
                await node.run(peers)
                with file_errors(home.folder / REMOVED):
                    (home.folder / REMOVED).touch()
                nursery.cancel_scope.cancel()

            logger.info(
                "%s of chain %s is at height %d; peers on %s, clients on %s",
                "a follower" if node.me is None else f"node {node.me}",
                home.genesis.chain_id.hex()[:16],
                node.chain.tip.height,
                peer_address,
                api_listener.url,
            )
            limits, local = home.config.limits, is_loopback(api_listener.address.host)
            capacity = Capacity.within(descriptors, memory_limit(), 2 * len(node.peers), limits)
            app = make_app(node, api_listener, local, stop, capacity.budgets)
            nursery.start_soon(run_until_removed)
            nursery.start_soon(serve, app, clients, api_listener, capacity)
            if side:
                logger.info("the application's clients are served on %s", side.address)
                side_app = make_side_app(app, side, side_listener, stop)
                nursery.start_soon(serve, side_app, side_clients, side_listener, capacity)
            nursery.start_soon(api_listener.watch_expiry)
            nursery.start_soon(machine.watch, node.parts, node.health)
    if failures:
        raise failures[0]


async def _run_until_signal(home: NodeHome, insecure_api: bool) -> None:
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals:
        api_listener = ApiListener.of(home, insecure_api)
        async with trio.open_nursery() as nursery:

            async def obey_signals() -> None:
                while await anext(signals) == signal.SIGHUP:
                    api_listener.reload()
                logger.info("stopping")
                nursery.cancel_scope.cancel()

            nursery.start_soon(obey_signals)
            is_outdated = False
            try:
                await _serve(home, api_listener, insecure_api)
            except* OutdatedJournal as group:
                logger.warning("%s; starting again without the journal", first_cause(group))
                is_outdated = True
            if is_outdated:
                # Only once, since it happens again only if a second process has the key.
                await _serve(home, api_listener, insecure_api)
            nursery.cancel_scope.cancel()

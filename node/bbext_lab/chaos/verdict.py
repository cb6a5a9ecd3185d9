"""Holds stopped nodes' chains against each other, and against what clients were told."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

from bbext_lab.chaos.load import Promises
from bbext_lab.chaos.traitor import FORGED_KEY
from bbext_node.errors import NodeError
from bbext_node.home.folder import DATABASE, read_genesis
from bbext_storage.store import ChainStore
from bbext_tools.audit import Audit, audit


def judge(folders: Mapping[int, Path], promises: Promises) -> Audit:
    """The chain that all these nodes hold. Raises `NodeError` on the first broken promise."""
    audits = {}
    for node, folder in folders.items():
        try:
            audits[node] = audit(folder)
            chain_id = read_genesis(folder).chain_id
            with closing(ChainStore(folder / DATABASE, chain_id, read_only=True)) as store:
                _compare(store, promises)
        except NodeError as error:
            raise NodeError(f"on node {node}, {error}") from None
    # An audited chain's last hash covers every transaction before it, and their order.
    if len(set(audits.values())) > 1:
        ends = (f"node {n} at {a.height} with {a.hash.hex()[:16]}" for n, a in audits.items())
        raise NodeError(f"the chains differ: {', '.join(ends)}")
    return next(iter(audits.values()))


def _compare(store: ChainStore, promises: Promises) -> None:
    heights: dict[bytes, int] = {}
    serials: dict[bytes, int] = {}
    for entry in store.entries(0, store.transaction_count):
        if entry.id in heights:
            raise NodeError(f"transaction {entry.id.hex()} is committed twice")
        heights[entry.id], serials[entry.id] = entry.height, entry.serial
    for tx_id, node in promises.acknowledged.items():
        if tx_id not in heights:
            raise NodeError(f"transaction {tx_id.hex()}, acknowledged by node {node}, is lost")
    for node, accepted in promises.accepted.items():
        latest = -1
        for tx_id in accepted:
            if serials[tx_id] < latest and tx_id not in promises.repeated:
                raise NodeError(
                    f"transaction {tx_id.hex()} has overtaken one that node {node} accepted earlier"
                )
            latest = max(latest, serials[tx_id])
    for tx_id, reported in promises.heights.items():
        if reported != {heights.get(tx_id)}:
            raise NodeError(f"transaction {tx_id.hex()} has moved from height {min(reported)}")
    for height, hashes in promises.hashes.items():
        block = store.block(height)
        if block is None or hashes != {block.header.hash}:
            raise NodeError(f"block {height} is not the one that clients saw: the chain forked")
    if store.get(FORGED_KEY) is not None:
        raise NodeError("a forged transaction is committed")

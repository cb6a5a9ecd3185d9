"""A consistent copy of a node's chain database, taken while the node runs."""

from contextlib import closing
from pathlib import Path

from bbext_node.errors import NodeError
from bbext_node.home.folder import DATABASE, read_genesis
from bbext_storage.store import ChainStore


def backup(folder: Path, target: Path) -> int:
    """Write the copy and return its height.

    The journal is left out on purpose: an old one would let the node contradict its later votes.
    """
    genesis = read_genesis(folder)
    if not (folder / DATABASE).exists():
        raise NodeError(f"{folder} has no chain data yet: there is nothing to back up")
    with closing(ChainStore(folder / DATABASE, genesis.chain_id, read_only=True)) as store:
        try:
            target.touch(0o600, exist_ok=False)
        except OSError as error:
            raise NodeError(f"cannot create {target}: {error.strerror}") from None
        try:
            store.database.copy_to(target)
        except BaseException:
            target.unlink()
            raise
        return store.height

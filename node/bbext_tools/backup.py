"""A consistent copy of a node's chain database, taken while the node runs."""

from contextlib import closing
from pathlib import Path

from bbext_node.errors import NodeError
from bbext_node.home.folder import read_genesis
from bbext_storage.copies import copy_chain
from bbext_storage.store import ChainStore
from bbext_tools.audit import stored_chain


def backup(folder: Path, target: Path) -> int:
    """Write the copy and return its height.

    The journal is left out on purpose: an old one would let the node contradict its later votes.
    """
    chain_id = read_genesis(folder).chain_id
    path = stored_chain(folder, "back up")
    with closing(ChainStore(path, chain_id, read_only=True)) as store:
        try:
            return copy_chain(store, target)
        except FileExistsError as error:
            raise NodeError(f"cannot create {target}: {error.strerror}") from None

"""Which validators make this node's next block, and which are known to follow them.

An *epoch* is the run of blocks that one validator set makes. A node can learn of a change of
validators from a peer before it has the blocks, so its history may reach beyond its own chain.
"""

import logging
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

from bbext_chain.core.wire import UNDECODABLE
from bbext_chain.ledger import council
from bbext_chain.ledger.block import Header, InvalidBlock
from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.execution import Halt
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.validators import Change, ValidatorHistory, ValidatorSet
from bbext_client.home import VALIDATORS, read_validator_history, save_validator_history
from bbext_node.home.folder import DATABASE
from bbext_storage.errors import damaged
from bbext_storage.folder import sync_folder
from bbext_storage.store import ChainStore

logger = logging.getLogger(__name__)


class Epochs:
    """`key` is this node's. The history is kept in `folder`, beside the node's keys."""

    def __init__(self, genesis: Genesis, store: ChainStore, key: bytes, folder: Path) -> None:
        self._genesis = genesis
        self._store = store
        self._key = key
        self._folder = folder
        self.history = _stored_history(genesis, store)
        self.current = self.history.newest
        """The validators of the next block."""
        saved = read_validator_history(folder, genesis).changes
        try:
            for change in saved:
                self.history.add(change)
        except InvalidBlock as error:
            raise DocumentError(f"{folder / VALIDATORS}: {error} in {DATABASE}") from None
        if len(self.history.changes) > len(saved):
            self._save()

    @property
    def is_in_newest(self) -> bool:
        """Whether the next block belongs to the newest epoch that this node knows of."""
        return self.current is self.history.newest

    @property
    def is_member(self) -> bool:
        """Whether this node is a validator of that newest epoch."""
        return self._key in self.history.newest.keys

    @property
    def left_at(self) -> int | None:
        """This node's last height as a validator, if it has been one and is no more."""
        if self.is_member:
            return None
        changes = reversed([*pairwise(self.history.validator_sets)])
        return next((new.start - 1 for old, new in changes if self._key in old.keys), None)

    @property
    def last_block(self) -> tuple[Header, bytes] | None:
        """The header and certificate of the current epoch's last block, if a change shows them."""
        if self.is_in_newest:
            return None
        change = self.history.changes[self.current.number]
        return Header.decode(bytes.fromhex(change.header)), bytes.fromhex(change.certificate)

    def learn(self, changes: Iterable[Change]) -> None:
        """Add and save the changes that are new. Raises `InvalidBlock` at a false one."""
        before = self.history.newest
        try:
            for change in changes:
                self.history.add(change)
        finally:
            if self.history.newest is not before:
                self._save()

    def advance(self) -> None:
        """Enter the next epoch. The last block of the current one has just been stored."""
        validator_set = council.validator_set(self._genesis, self._store)
        try:
            self.learn([_change_to(validator_set, self._store)])
        except InvalidBlock as error:
            raise Halt(f"{error}: more validators are faulty than the chain tolerates") from None
        self.current = self.history.validator_sets[validator_set.number]

    def _save(self) -> None:
        """Write the history beside the keys, so that even a wiped node knows who has retired."""
        try:
            save_validator_history(self._folder, self.history)
            sync_folder(self._folder)
        except OSError as error:
            logger.warning(
                "cannot write %s: %s; if this node loses its data, copy that file from another "
                "before starting it",
                self._folder / VALIDATORS,
                error.strerror,
            )


def _stored_history(genesis: Genesis, store: ChainStore) -> ValidatorHistory:
    try:
        changed = council.validator_sets(genesis, store)[1:]
        return ValidatorHistory(genesis, (_change_to(new, store) for new in changed))
    except (InvalidBlock, *UNDECODABLE) as error:
        raise damaged(store.database.path, f"a change of validators: {error}") from None


def _change_to(validator_set: ValidatorSet, store: ChainStore) -> Change:
    last = store.block(validator_set.start - 1)
    if last is None:
        raise InvalidBlock(f"block {validator_set.start - 1} is missing")
    header, certificate = last.header.encode().hex(), last.certificate.hex()
    return Change(header=header, certificate=certificate, members=validator_set.members)

"""Opening what a node has stored, as it was left by a stop or a crash."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from bbext_chain.lanes.order import Standing
from bbext_chain.ledger.block import InvalidBlock
from bbext_chain.ledger.documents import DocumentError
from bbext_client.home import VALIDATORS, read_validator_history, save_validator_history
from bbext_node.chain.chain import Chain
from bbext_node.chain.mempool import Mempool
from bbext_node.home.folder import DATA, DATABASE, JOURNAL, OLD_MEMPOOL, NodeHome
from bbext_node.validator.batch_store import BatchStore, epoch_of
from bbext_storage.bodies import Bodies, Record
from bbext_storage.folder import exclusive, make_folder, sync_folder
from bbext_storage.journal import Journal
from bbext_storage.store import ChainStore

logger = logging.getLogger(__name__)


@contextmanager
def open_stores(home: NodeHome) -> Iterator["Stores"]:
    with ExitStack() as stack:
        stack.enter_context(exclusive(home.folder))
        make_folder(home.folder / DATA)
        yield Stores(home, stack)


class Stores:
    def __init__(self, home: NodeHome, stack: ExitStack) -> None:
        folder, genesis = home.folder, home.genesis
        store = stack.enter_context(closing(ChainStore(folder / DATABASE, genesis.chain_id)))
        self._bodies = bodies = stack.enter_context(closing(Bodies(store.body_files)))
        self._key = home.key.public
        self._batch_stores: dict[int, BatchStore] = {}
        mempool = Mempool(bodies, home.config.limits)
        known = read_validator_history(folder, genesis).changes
        try:
            self.chain = Chain(genesis, home.application, store, bodies, mempool, self._key, known)
        except InvalidBlock as error:
            raise DocumentError(f"{folder / VALIDATORS}: {error} in {DATABASE}") from None
        self._folder = folder
        self.chain.on_change.append(self._keep_changes)
        if len(self.chain.validator_history.changes) > len(known):
            self._keep_changes()
        self._recover()
        store.check_body_files(bodies.newest)
        mempool.take_over(folder / OLD_MEMPOOL)
        mempool.remove(store.committed(mempool.ids))
        bodies.seal_unpinned(store.spans)
        self.journal = stack.enter_context(closing(Journal(folder / JOURNAL, store.height)))

    def batch_store(self) -> BatchStore:
        """The shelf for the validators of the next block. Call this once for each set."""
        number = self.chain.validator_set.number
        return self._batch_stores.pop(number, None) or self._new_batch_store(number)

    def old_batch_stores(self) -> list[BatchStore]:
        """The shelves of other sets' batches that were found on disk. Only one call gets them."""
        others = self._batch_stores.keys() - {self.chain.validator_set.number}
        return [self._batch_stores.pop(number) for number in sorted(others)]

    def _keep_changes(self) -> None:
        """Save them beside the keys, so that even a wiped node knows which sets have retired."""
        try:
            save_validator_history(self._folder, self.chain.validator_history)
            sync_folder(self._folder)
        except OSError as error:
            logger.warning(
                "cannot write %s: %s; if this node loses its data, copy that file from another "
                "before starting it",
                self._folder / VALIDATORS,
                error.strerror,
            )

    def _recover(self) -> None:
        chain, mempool = self.chain, self.chain.mempool
        current = Standing(chain.tip.height, chain.cursors)
        for kind, place, data in self._bodies.recover():
            if kind is Record.ACCEPTED:
                mempool.restore(place, data)
            elif kind is Record.DROPPED:
                mempool.restore_dropped(place, data)
            elif kind is not Record.FETCHED:
                if (number := epoch_of(data)) not in self._batch_stores:
                    self._batch_stores[number] = self._new_batch_store(number)
                standing = current if number == chain.validator_set.number else Standing(0, {})
                self._batch_stores[number].restore(kind, place, data, standing)

    def _new_batch_store(self, number: int) -> BatchStore:
        validator_sets = self.chain.validator_history.validator_sets
        me = validator_sets[number].index(self._key) if number < len(validator_sets) else None
        return BatchStore(self._bodies, self.chain.store, me, number)

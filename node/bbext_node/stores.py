"""Opening what a node has stored, as it was left by a stop or a crash."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from bbext_chain.lanes.order import Standing
from bbext_chain.ledger import facts
from bbext_node.chain.chain import Chain
from bbext_node.home.folder import DATA, DATABASE, JOURNAL, OLD_MEMPOOL, NodeHome
from bbext_node.validator.batch_store import BatchStore, epoch_of
from bbext_storage.bodies import Bodies, Record
from bbext_storage.folder import exclusive, make_folder
from bbext_storage.journal import Journal
from bbext_storage.store import ChainStore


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
        bodies = stack.enter_context(closing(Bodies(store.body_files)))
        self.chain = chain = Chain(home, store, bodies)
        self._key = home.key.public
        self._batch_stores: dict[int, BatchStore] = {}
        chain.history.check_head()
        self._recover_bodies()
        store.check_body_files(bodies.newest)
        chain.mempool.take_over(folder / OLD_MEMPOOL)
        chain.mempool.remove(store.committed(chain.mempool.ids))
        bodies.seal_unpinned(store.spans)
        self.journal = stack.enter_context(closing(Journal(folder / JOURNAL, store.height)))

    def batch_store(self) -> BatchStore:
        """Hand out the batch store of the current epoch. Call this once for each epoch."""
        epoch = self.chain.epochs.current.number
        return self._batch_stores.pop(epoch, None) or self._new_batch_store(epoch)

    def old_batch_stores(self) -> list[BatchStore]:
        """Hand out the batch stores of other epochs that were found on disk."""
        others = self._batch_stores.keys() - {self.chain.epochs.current.number}
        return [self._batch_stores.pop(epoch) for epoch in sorted(others)]

    def _recover_bodies(self) -> None:
        """Fill the mempool and the batch stores from the body files that are still open."""
        chain, validator_set = self.chain, self.chain.epochs.current
        current = Standing(chain.tip.height, facts.cursors(validator_set.committee, chain.store))
        for kind, place, data in chain.bodies.recover():
            if kind is Record.ACCEPTED:
                chain.mempool.restore(place, data)
            elif kind is Record.DROPPED:
                chain.mempool.restore_dropped(place, data)
            elif kind is not Record.FETCHED:
                if (epoch := epoch_of(data)) not in self._batch_stores:
                    self._batch_stores[epoch] = self._new_batch_store(epoch)
                standing = current if epoch == validator_set.number else Standing(0, {})
                self._batch_stores[epoch].restore(kind, place, data, standing)

    def _new_batch_store(self, epoch: int) -> BatchStore:
        sets = self.chain.epochs.history.validator_sets
        me = sets[epoch].index(self._key) if epoch < len(sets) else None
        return BatchStore(self.chain.bodies, self.chain.store, me, epoch)

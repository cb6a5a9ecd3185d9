"""Opening what a node has stored, as it was left by a stop, a crash or an operator."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from bbext_chain.lanes.order import Standing
from bbext_chain.ledger import facts
from bbext_node.chain.chain import Chain
from bbext_node.errors import NodeError
from bbext_node.home.folder import (
    BODIES,
    DATA,
    DATABASE,
    JOURNAL,
    LAST_VOTES,
    OLD_MEMPOOL,
    SEALED_BODIES,
    NodeHome,
)
from bbext_node.home.parts import Parts
from bbext_node.validator.batch_store import BatchStore, epoch_of
from bbext_storage.bodies import Bodies, Record
from bbext_storage.folder import require_target
from bbext_storage.journal import Journal
from bbext_storage.last_vote import LastVote
from bbext_storage.store import ChainStore
from bbext_storage.wal import check_wal


@contextmanager
def open_stores(home: NodeHome) -> Iterator["Stores"]:
    with ExitStack() as stack:
        yield Stores(home, stack)


class Stores:
    def __init__(self, home: NodeHome, stack: ExitStack) -> None:
        self._folder = folder = home.folder
        self._key = home.key.public
        self._batch_stores: dict[int, BatchStore] = {}
        owner = home.genesis.chain_id + self._key
        # Whatever another node may be using is locked before anything in it is read or moved.
        self.parts = parts = Parts(folder, stack)
        for name in (DATA, BODIES, SEALED_BODIES):
            parts.take_folder(name)
        parts.take_file(DATABASE)
        check_wal(folder / DATABASE)
        store = stack.enter_context(closing(ChainStore(folder / DATABASE, home.genesis.chain_id)))
        parts.watch(store.database.wal)
        bodies = stack.enter_context(closing(Bodies(store.body_files, owner)))
        self.chain = chain = Chain(home, store, bodies)
        chain.history.check_head()
        last_vote = LastVote([folder / name for name in LAST_VOTES], owner)
        is_outdated = last_vote.read().height > store.height + 1
        self.journal = stack.enter_context(closing(self._open_journal(last_vote, owner)))
        self._recover_bodies()
        if is_outdated or not store.height or self.journal.height > store.height + 1:
            bodies.keep_whole()
        chain.damage.survey(bodies)
        chain.mempool.take_over(folder / OLD_MEMPOOL)
        chain.mempool.remove(store.committed(chain.mempool.ids))
        bodies.seal_unpinned(store.spans)

    def batch_store(self) -> BatchStore:
        """Hand out the batch store of the current epoch. Call this once for each epoch."""
        epoch = self.chain.epochs.current.number
        return self._batch_stores.pop(epoch, None) or self._new_batch_store(epoch)

    def old_batch_stores(self) -> list[BatchStore]:
        """Hand out the batch stores of other epochs that were found on disk."""
        others = self._batch_stores.keys() - {self.chain.epochs.current.number}
        return [self._batch_stores.pop(epoch) for epoch in sorted(others)]

    def _open_journal(self, last_vote: LastVote, owner: bytes) -> Journal:
        folder, height = self._folder / JOURNAL, self.chain.tip.height
        require_target(folder)
        voted_in, has_journal = last_vote.read().height, folder.exists()
        if has_journal:
            self._refuse_lone_rollback(voted_in, JOURNAL)
        else:
            # Removing the journal is how operators tell a node to forget its votes.
            self._refuse_lone_rollback(0 if height else voted_in, LAST_VOTES[0])
            last_vote.forget()
        self.parts.take_folder(JOURNAL)
        journal = Journal(folder, height, owner, last_vote)
        try:
            self._refuse_lone_rollback(journal.height, JOURNAL)
        except NodeError:
            journal.close()
            raise
        return journal

    def _refuse_lone_rollback(self, voted_in: int, evidence: str) -> None:
        """A chain's only validator has no peer to fetch from, and would certify other blocks."""
        height, validators = self.chain.tip.height, self.chain.epochs.history.newest
        if (
            voted_in > height + 1
            and [*validators.keys] == [self._key]
            and self.chain.epochs.is_in_newest
        ):
            raise NodeError(
                f"{self._folder / DATABASE} ends at block {height}, but this node, the chain's "
                f"only validator, has made block {voted_in - 1}; put back the newest database, "
                f"with its WAL, or remove {self._folder / evidence} to give up the later blocks "
                "and their receipts"
            )

    def _recover_bodies(self) -> None:
        """Fill the mempool and the batch stores from the body files that are still open."""
        chain, validator_set = self.chain, self.chain.epochs.current
        current = Standing(chain.tip.height, facts.cursors(validator_set.committee, chain.store))
        for kind, place, data in chain.bodies.recover(chain.store.spans):
            if kind is Record.ACCEPTED:
                chain.mempool.restore(place, data)
            elif kind is Record.DROPPED:
                chain.mempool.restore_dropped(place, data)
            elif kind is Record.OWN_BATCH and chain.bodies.has_gaps:
                # It lists places that may be bad. What is left of it goes out from the mempool.
                continue
            elif kind is not Record.FETCHED:
                if (epoch := epoch_of(data)) not in self._batch_stores:
                    self._batch_stores[epoch] = self._new_batch_store(epoch)
                standing = current if epoch == validator_set.number else Standing(0, {})
                self._batch_stores[epoch].restore(kind, place, data, standing)

    def _new_batch_store(self, epoch: int) -> BatchStore:
        sets = self.chain.epochs.history.validator_sets
        me = sets[epoch].index(self._key) if epoch < len(sets) else None
        return BatchStore(self.chain.bodies, self.chain.store, me, epoch)

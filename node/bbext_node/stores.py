"""Opening what a node has stored, as it was left by a stop or a crash."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from bbext_chain.lanes.order import Standing
from bbext_chain.ledger.block import InvalidBlock
from bbext_chain.ledger.documents import DocumentError
from bbext_client.home import VALIDATORS, read_succession, save_succession
from bbext_node.home.folder import DATA, DATABASE, JOURNAL, OLD_MEMPOOL, NodeHome
from bbext_node.lanes.shelf import Shelf, term_of
from bbext_node.ledger.chain import Chain
from bbext_node.ledger.mempool import Mempool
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
        self._shelves: dict[int, Shelf] = {}
        mempool = Mempool(bodies, home.config.limits)
        known = read_succession(folder, genesis).changes
        try:
            self.chain = Chain(genesis, home.application, store, bodies, mempool, self._key, known)
        except InvalidBlock as error:
            raise DocumentError(f"{folder / VALIDATORS}: {error} in {DATABASE}") from None
        self._folder = folder
        self.chain.on_change.append(self._keep_changes)
        if len(self.chain.succession.changes) > len(known):
            self._keep_changes()
        self._recover()
        store.check_body_files(bodies.newest)
        mempool.take_over(folder / OLD_MEMPOOL)
        mempool.remove(store.committed(mempool.ids))
        bodies.seal_unpinned(store.spans)
        self.journal = stack.enter_context(closing(Journal(folder / JOURNAL, store.height)))

    def shelf(self) -> Shelf:
        """The shelf for the validators of the next block. Call this once for each set."""
        number = self.chain.roster.number
        return self._shelves.pop(number, None) or self._new_shelf(number)

    def old_shelves(self) -> list[Shelf]:
        """The shelves of other sets' batches that were found on disk. Only one call gets them."""
        others = self._shelves.keys() - {self.chain.roster.number}
        return [self._shelves.pop(number) for number in sorted(others)]

    def _keep_changes(self) -> None:
        """Save them beside the keys, so that even a wiped node knows which sets have retired."""
        try:
            save_succession(self._folder, self.chain.succession)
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
                if (number := term_of(data)) not in self._shelves:
                    self._shelves[number] = self._new_shelf(number)
                standing = current if number == chain.roster.number else Standing(0, {})
                self._shelves[number].restore(kind, place, data, standing)

    def _new_shelf(self, number: int) -> Shelf:
        rosters = self.chain.succession.rosters
        me = rosters[number].index(self._key) if number < len(rosters) else None
        return Shelf(self._bodies, self.chain.store, me, number)

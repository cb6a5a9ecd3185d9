"""A node's copy of the chain, as the parts that share its store."""

from collections.abc import Callable, Sequence

import trio

from bbext_chain.ledger.block import Tip
from bbext_chain.ledger.execution import Executed, Ledger
from bbext_chain.ledger.transaction import Transaction
from bbext_chain.ledger.validators import ValidatorHistory, ValidatorSet
from bbext_node.chain.admission import MempoolAdmission
from bbext_node.chain.calls import Calls
from bbext_node.chain.damage import Damage
from bbext_node.chain.epochs import Epochs
from bbext_node.chain.history import History
from bbext_node.chain.mempool import Mempool
from bbext_node.chain.reads import ReadQueue
from bbext_node.home.folder import NodeHome
from bbext_node.wakeup import Wakeup
from bbext_storage.bodies import Bodies
from bbext_storage.store import ChainStore, Entry


class Chain:
    """Transactions come in through `admission`, and blocks through `commit.store_block`."""

    def __init__(self, home: NodeHome, store: ChainStore, bodies: Bodies) -> None:
        self.genesis = genesis = home.genesis
        self.application = home.application
        self.store = store
        self.bodies = bodies
        self.tip = Tip.after(genesis, store.head.header if store.head else None)
        self.ledger = Ledger(genesis, home.application, store)
        self.epochs = Epochs(genesis, store, home.key.public, home.folder)
        self.damage = Damage(store)
        self.mempool = Mempool(bodies, home.config.limits)
        self.reads = ReadQueue(self.mempool)
        self.history = History(store, self.epochs.history, self.reads)
        self.calls = Calls(home.application, store, self.reads)
        self.admission = MempoolAdmission(self.ledger, store, self.mempool, self.epochs, self.calls)
        self.grown = Wakeup()
        """Notified after each commit."""
        self.on_accept = self.admission.on_accept
        self.on_commit: list[Callable[[Executed], None]] = []
        """Observers, such as metrics. What must happen in order stands in `Node.on_commit`."""

    async def accept(self, transactions: list[Transaction]) -> None:
        await self.admission.accept(transactions)

    async def wait_for(self, ids: Sequence[bytes], seconds: float) -> dict[bytes, Entry]:
        """Return those of `ids` that are committed, once all are or the time is up."""
        found: dict[bytes, Entry] = {}
        missing = list(ids)
        deadline = trio.current_time() + seconds
        while True:
            found |= self.store.find([i for i in missing if i not in self.mempool])
            missing = [i for i in missing if i not in found]
            if not missing or trio.current_time() >= deadline:
                return found
            await self.grown.wait(deadline)

    @property
    def takes_writes(self) -> bool:
        return self.epochs.is_member

    # Released plugins know these three by their old names.

    @property
    def roster(self) -> ValidatorSet:
        return self.epochs.current

    @property
    def succession(self) -> ValidatorHistory:
        return self.epochs.history

    @property
    def turns(self) -> ReadQueue:
        return self.reads

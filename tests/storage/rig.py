"""Growing a stored chain without a node, and counting what a read costs."""

import re
import resource
from contextlib import contextmanager
from pathlib import Path

from bbext_chain.ledger.block import Tip, encode_certificate, vote_statement
from bbext_chain.ledger.execution import Ledger
from bbext_node.home.folder import DATABASE, NodeHome
from bbext_storage.store import ChainStore
from tests.harness import Author


class Writer:
    """Commits blocks in the folder of a chain's only node."""

    def __init__(self, folder):
        self.home, self.author = NodeHome.load(folder), Author(folder.parent)
        self.store = ChainStore(folder / DATABASE, self.home.genesis.chain_id)

    def commit(self, transactions, application=None):
        genesis, head = self.home.genesis, self.store.head
        ledger = Ledger(genesis, application or self.home.application, self.store)
        block = ledger.execute(Tip.after(genesis, head and head.header), 0, transactions)
        self.store.commit(block, certificate(self.home, block))

    def put(self, key, value):
        self.commit([self.author.put(key, value)])

    def close(self):
        self.store.close()


def certificate(home, block):
    return encode_certificate({0: home.key.sign(vote_statement(block.header.hash))})


@contextmanager
def file_size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def bytes_read():
    """By this thread, from any file."""
    return int(re.search(r"rchar: (\d+)", Path("/proc/thread-self/io").read_text())[1])

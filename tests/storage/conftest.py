import shutil
from contextlib import closing

import pytest

from bbext_chain.ledger.block import Tip, encode_certificate, vote_statement
from bbext_chain.ledger.execution import Ledger
from bbext_chain.ledger.transaction import Kind
from bbext_node.home.folder import DATA, DATABASE, NodeHome
from bbext_storage.store import ChainStore
from tests.harness import Author, make_chain


@pytest.fixture(scope="package")
def sound_chain(tmp_path_factory):
    """One node and four blocks. Block h holds the serials 2h - 2 and 2h - 1; the second of block 2
    is a grant, and each other one writes `key<serial>`."""
    home = make_chain(tmp_path_factory.mktemp("sound") / "chain", nodes=1)
    node, author = NodeHome.load(home / "node0"), Author(home)
    (node.folder / DATA).mkdir(exist_ok=True)
    transactions = [author.put(f"key{serial}", b"value %d" % serial) for serial in range(8)]
    transactions[3] = author.sign(bytes(32), Kind.GRANT)
    with closing(ChainStore(node.folder / DATABASE, node.genesis.chain_id)) as store:
        ledger, tip = Ledger(node.genesis, node.application, store), Tip.after(node.genesis, None)
        for first in range(0, 8, 2):
            block = ledger.execute(tip, 0, transactions[first : first + 2])
            signature = node.key.sign(vote_statement(block.header.hash))
            store.commit(block, encode_certificate({0: signature}))
            tip = Tip.after(node.genesis, block.header)
    return home


@pytest.fixture
def folder(sound_chain, tmp_path):
    """The node's folder, in a copy of that chain."""
    return shutil.copytree(sound_chain, tmp_path / "chain") / "node0"

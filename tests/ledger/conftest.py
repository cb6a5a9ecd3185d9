import os
from contextlib import closing

import msgspec
import pytest

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.block import Tip
from bbext_chain.ledger.execution import Ledger
from bbext_chain.ledger.kv import KeyValueStore
from bbext_node.home.folder import NodeHome
from bbext_storage.store import ChainStore
from tests.harness import Author, make_chain
from tests.ledger.council import Council


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return make_chain(tmp_path_factory.mktemp("chain"))


@pytest.fixture(scope="module")
def founders(home):
    return [NodeHome.load(home / f"node{node}").key for node in range(4)]


@pytest.fixture
def merkle(admin):
    """Spares a test the powers. It must come before `store`."""
    admin.genesis = msgspec.structs.replace(admin.genesis, accumulator="merkle")


@pytest.fixture
def chain(founders, admin, store, run):
    return Council(founders, admin.genesis, store, run)


@pytest.fixture
def admin(home):
    return Author(home)


@pytest.fixture
def stranger(home):
    return Author(home, SigningKey(os.urandom(32)))


@pytest.fixture
def first_rules(admin, stranger):
    """Makes the chain one that has not been upgraded. It must come before `store`."""
    admin.genesis = stranger.genesis = msgspec.structs.replace(admin.genesis, rules=1)


@pytest.fixture
def second_rules(admin, stranger):
    """Makes the chain one that follows rules 2. It must come before `store`."""
    admin.genesis = stranger.genesis = msgspec.structs.replace(admin.genesis, rules=2)


@pytest.fixture(params=[1, 2, 3], ids="rules {}".format)
def version(request, admin, stranger):
    """Makes the chain follow each version of the rules in turn. It must come before `store`."""
    admin.genesis = stranger.genesis = msgspec.structs.replace(admin.genesis, rules=request.param)
    return request.param


@pytest.fixture
def store(admin, tmp_path):
    with closing(ChainStore(tmp_path / "chain.db", admin.genesis.chain_id)) as store:
        yield store


@pytest.fixture
def ledger(admin, store):
    return Ledger(admin.genesis, KeyValueStore(admin.genesis), store)


@pytest.fixture
def run(admin, store, ledger):
    """Commits one block of the given proposals."""

    def run(*proposals, time=1, ledger=ledger):
        selection = ledger.selection()
        for proposal in proposals:
            selection.add(proposal)
        tip = Tip.after(admin.genesis, store.head and store.head.header)
        block = ledger.execute(tip, time, list(selection.chosen.values()))
        store.commit(block, b"")
        return block

    return run

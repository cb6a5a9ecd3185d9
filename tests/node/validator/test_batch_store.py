"""Kept batches on real files: what a restart brings back, and which segments they keep open."""

import pytest

from bbext_chain.lanes.entries import Label
from bbext_chain.lanes.order import Standing
from bbext_chain.ledger.transaction import pack_batch
from bbext_node import tuning
from bbext_node.home.folder import NodeHome
from bbext_node.stores import open_stores
from bbext_storage import log
from bbext_storage.bodies import Record
from bbext_tools.dealer import Plan, create_chain
from tests.harness import Author

OWN, OTHER = 0, 1


@pytest.fixture
def home(tmp_path, monkeypatch):
    """Each record gets a segment of its own."""
    monkeypatch.setattr(log, "SEGMENT_RECORDS", 1)
    create_chain(tmp_path, Plan(nodes=2, accumulator="merkle"))
    return NodeHome.load(tmp_path / "node0")


def put(home, chain, store, author):
    """Keep a batch of two transactions, and return it with its label."""
    transactions = [Author(home.folder.parent).put("k", bytes(size)) for size in (10, 20)]
    batch = pack_batch(tx.raw for tx in transactions)
    label = Label(author, 1, 1, 0, len(batch), bytes(32))
    if author == OWN:
        chain.mempool.add(transactions)
        chain.mempool.sync()
        store.put_own(label, transactions, list(chain.mempool.next_batch(2**20, 2).values()))
    else:
        store.put(label, batch, transactions)
    store.sync()
    return label, batch


def add_segments(chain, count):
    for _ in range(count):
        chain.bodies.append(Record.FETCHED, b"filler")
        chain.bodies.sync()


@pytest.mark.parametrize("author", [OWN, OTHER])
@pytest.mark.parametrize("epoch", [0, 1])
def test_a_batch_comes_back_in_its_own_epoch_after_a_restart(home, author, epoch):
    with open_stores(home) as stores:
        store = stores.batch_store()
        store.epoch = epoch
        label, batch = put(home, stores.chain, store, author)
    with open_stores(home) as stores:
        found = stores.batch_store(), *stores.old_batch_stores()
        assert {s.epoch: s.read(label) for s in found if s.labels} == {epoch: batch}


def test_an_own_batch_whose_transactions_are_gone_is_not_brought_back(home):
    with open_stores(home) as stores:
        chain, store = stores.chain, stores.batch_store()
        store.drop(put(home, chain, store, OWN)[0])
        chain.mempool.remove(chain.mempool.ids)
        chain.bodies.seal_unpinned(chain.store.spans)
    with open_stores(home) as stores:
        assert stores.batch_store().labels == []


@pytest.mark.parametrize("author", [OWN, OTHER])
def test_an_ordered_batch_can_be_read_until_it_is_dropped(home, author):
    with open_stores(home) as stores:
        store = stores.batch_store()
        label, batch = put(home, stores.chain, store, author)
        store.advance(Standing(1, {author: label.position}), set())
        assert (store.labels, store.read(label)) == ([], batch)
        store.drop(label)
        assert store.read(label) is None


@pytest.mark.parametrize(("age", "is_moved"), [(2, False), (3, True)])
def test_a_batch_that_waits_long_frees_its_segment_and_is_still_kept(
    home, monkeypatch, age, is_moved
):
    monkeypatch.setattr(tuning, "OLD_SEGMENTS", 2)
    with open_stores(home) as stores:
        chain, store = stores.chain, stores.batch_store()
        label, batch = put(home, chain, store, OTHER)
        segment = chain.bodies.newest
        add_segments(chain, age)
        store.advance(Standing(1, {}), set())
        chain.bodies.seal_unpinned(chain.store.spans)
        assert chain.bodies.is_open(segment) != is_moved
    with open_stores(home) as stores:
        assert stores.batch_store().read(label) == batch

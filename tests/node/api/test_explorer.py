"""The routes behind the dashboard."""

import os

import pytest

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.operations import encode_writes
from bbext_chain.ledger.transaction import Kind
from bbext_node.api.bandwidth import bandwidth
from bbext_node.peers import Tally
from bbext_storage import signers
from bbext_storage.store import ChainStore
from tests.harness import Author


@pytest.fixture(scope="module")
def ann(api):
    """A signer, and her transactions, newest first. Many of another's lie between them."""
    ann = Author(api.cluster.home, SigningKey(os.urandom(32)))
    api.submit(api.author.sign(ann.key.public, Kind.GRANT))
    hers = [ann.put("ann", bytes(size)) for size in (1, 5000, 1)]
    for tx in hers:
        api.submit_batch([tx, *(api.author.put("other", b"") for _ in range(20))])
    return ann.key.public, [tx.id.hex() for tx in reversed(hers)]


def listed(api, **query):
    page = api.get("/v1/transactions", **query).json()
    rest = listed(api, **{**query, "before": page["next"]}) if page["next"] else []
    return page["transactions"] + rest


def test_the_latest_transactions_come_once_each_and_newest_first(api, ann):
    written = api.put("newest", b"v")
    found = listed(api, limit=50)
    assert [tx["serial"] for tx in found] == list(range(len(found)))[::-1]
    assert (found[0]["id"], found[0]["time"]) == (written["id"], written["receipt"]["time"])


@pytest.mark.parametrize("limit", [1, 2, 100])
def test_a_signers_transactions_are_found(api, ann, limit):
    key, ids = ann
    assert [tx["id"] for tx in listed(api, signer=key.hex(), limit=limit)] == ids
    assert listed(api, signer="0" * 64) == []


def test_a_transactions_writes_come_in_pages_and_cut_short(api):
    writes = [(f"shown/{n}", bytes([n]) * 2000) for n in range(3)]
    path = f"/v1/transactions/{api.submit(api.author.sign(encode_writes(writes))).json()['id']}"
    first, last = (api.get(f"{path}/contents", start=at, limit=2).json() for at in (0, 2))
    assert (first["count"], len(first["writes"]), first["next"], last["next"]) == (3, 2, 2, None)
    assert last["writes"] == [
        {"key": "shown/2", "form": "value", "size": 2000, "start": "02" * 1024}
    ]


def test_a_second_search_reads_only_where_its_signer_is(api, ann, monkeypatch):
    monkeypatch.setattr(signers, "STRETCH", 4)
    store = ChainStore(api.folder / "data/chain.db", api.cluster.genesis.chain_id, read_only=True)
    index = signers.Signers(store)

    def steps(key):
        before, found = store.transaction_count, []
        while before:
            serials, before = index.search(key, before)
            found.append([store.entries(at, at + 1)[0].id.hex() for at in serials])
        return found

    try:
        first, second = steps(ann[0]), steps(ann[0])
    finally:
        store.close()
    assert [id for (id,) in filter(None, first)] == [id for (id,) in filter(None, second)] == ann[1]
    assert len(second) <= 5 < len(first)


@pytest.mark.parametrize(
    ("received", "ratio"),
    [
        ((0, 105, 105, 105), 1.05),
        ((75, 75, 75, 75), 1.0),
        ((0, 100, 100), 1.0),
        ((0, 100, 100, 2**62), 4 / 3),
        ((0, 100, 100, 0), 2 / 3),
        ((0, 2**62), None),
    ],
    ids=["one-writer", "all-write", "one-silent", "boaster", "belittler", "too-few"],
)
def test_the_chains_ratio_is_the_same_whoever_writes_and_a_liar_moves_it_little(received, ratio):
    own, *others = (Tally(count, 100) for count in received)
    found = bandwidth(own, [*others, Tally(5, 0)], faulty=1)
    assert found == {"ratio": pytest.approx(ratio), "nodes": len(received)}

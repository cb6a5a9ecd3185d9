"""The ledger's rules, on a real store and with no network."""

import os
from contextlib import closing

import msgspec
import pytest
from blake3 import blake3

from bbext_chain import Application, Outcome, Rejected
from bbext_chain.ledger.block import InvalidBlock, Tip
from bbext_chain.ledger.execution import ApplicationFailed, Diverged, Ledger
from bbext_chain.ledger.kv import encode_writes
from bbext_chain.ledger.transaction import Kind, Transaction, pack_batch
from bbext_storage import store as store_module


def forged(tx):
    return Transaction(tx.raw[:-1] + bytes([tx.raw[-1] ^ 1]))


def codes(block):
    return [outcome.code for outcome in block.outcomes]


def test_a_transaction_runs_once_however_often_it_is_proposed(admin, run, store):
    first, second = admin.put("k", b"first"), admin.put("k", b"second")
    assert run([first, first], [first, second]).header.transaction_count == 2
    for _ in range(50):
        run([admin.put("other", b"")])
    assert run([first]).header.transaction_count == 0
    assert store.get("k") == b"second"


@pytest.mark.parametrize("remembered", [1, 1000])
def test_an_id_that_was_found_absent_is_found_once_it_commits(
    admin, run, store, monkeypatch, remembered
):
    monkeypatch.setattr(store_module, "_ABSENT_IDS", remembered)
    transactions = [admin.put("k", b"%d" % i) for i in range(3)]
    ids, path = [tx.id for tx in transactions], store.database.path
    with closing(store_module.ChainStore(path, admin.genesis.chain_id, read_only=True)) as reader:
        for count, tx in enumerate(transactions):
            for asked in (store, store, reader):
                assert asked.heights(ids) == dict(zip(ids[:count], (1, 2), strict=False))
                assert asked.committed(ids) == set(ids[:count])
                assert asked.committed(ids, 1) == set(ids[: min(count, 1)])
            run([tx])


def test_a_forged_copy_does_not_shadow_the_real_transaction(admin, ledger):
    tx, selection = admin.put("k", b"v"), ledger.selection()
    with pytest.raises(Rejected, match="bad signature"):
        list(selection.add_bare(pack_batch([forged(tx).raw])))
    list(selection.add_bare(pack_batch([tx.raw])))
    assert [kept.raw for kept in selection.chosen.values()] == [tx.raw]


def test_what_nobody_answers_for_stays_out_of_blocks(admin, stranger, ledger):
    cases = {
        "bad-signature": forged(admin.put("k", b"v")).raw,
        "unknown-key": stranger.put("k", b"v").raw,
        "wrong-chain": Transaction.sign(admin.key, bytes(32), bytes(16), b"").raw,
        "too-large": admin.sign(bytes(admin.genesis.max_transaction_bytes)).raw,
        "malformed": b"BBT2" + admin.put("k", b"v").raw[4:],
    }
    for code, raw in cases.items():
        selection = ledger.selection()
        with pytest.raises(Rejected) as caught:
            list(selection.add_bare(pack_batch([raw])))
        assert (caught.value.code, selection.chosen) == (code, {})


def test_the_largest_value_fits_and_one_more_byte_does_not(admin, run):
    limit = admin.genesis.max_value_bytes
    block = run([admin.put("é" * 512, bytes(limit))], [admin.put("k", bytes(limit + 1))])
    assert codes(block) == ["ok", "too-large"]


def test_writes_apply_together_or_not_at_all(admin, run, store):
    good = admin.sign(encode_writes([("a", b"1"), ("b", b"2"), ("a", b"3")]))
    bad = admin.sign(encode_writes([("c", b"1"), ("", b"an empty key")]))
    assert codes(run([good, bad])) == ["ok", "bad-payload"]
    assert [store.get(key) for key in "abc"] == [b"3", b"2", None]


def test_access_follows_grants_and_revocations_in_block_order(admin, stranger, run, store):
    run([admin.sign(stranger.key.public, Kind.GRANT)])
    block = run(
        [
            stranger.put("before", b""),
            stranger.sign(stranger.key.public, Kind.GRANT),
            stranger.put("before", b""),
            admin.sign(stranger.key.public, Kind.REVOKE),
            stranger.put("after", b""),
            admin.sign(b"short", Kind.GRANT),
        ]
    )
    assert codes(block) == ["ok", "not-admin", "ok", "ok", "no-access", "bad-payload"]
    assert codes(run([stranger.put("later", b"")])) == ["no-access"]
    assert store.keys("", None, 10) == (["before"], None)


def test_block_time_rises_even_if_clocks_fall(run):
    assert [run(time=time).header.time for time in (100, 100, 5, 200)] == [100, 101, 102, 200]


def test_values_come_back_wherever_they_are_stored(admin, run, store):
    writes = [("empty", b""), ("magic", b"BBT1"), ("x" * 40, b"x" * 50), ("big", os.urandom(10**5))]
    run([admin.sign(encode_writes(writes))])
    assert [(key, store.get(key)) for key, _ in writes] == writes


@pytest.mark.parametrize("size", [0, 64, 2**16 - 1, 2**16, 2**20])
@pytest.mark.parametrize("before", [0, 1, 20])
def test_the_writes_hash_is_that_of_their_plain_encoding(admin, run, store, size, before):
    writes = [(f"key {i}", os.urandom(70_000)) for i in range(before)] + [("k", os.urandom(size))]
    block = run([admin.sign(encode_writes(writes))])
    assert block.header.writes_hash == blake3(msgspec.msgpack.encode(writes)).digest()
    assert [(key, store.get(key)) for key, _ in writes] == writes


class Counter(Application):
    step = 1

    def check(self, transaction):
        pass

    def finalize_block(self, block, state):
        for _ in block.transactions:
            yield Outcome([("count", b"%d" % (int(state.get("count") or 0) + self.step))])


def test_an_application_reads_its_own_earlier_writes(admin, run, store):
    ledger = Ledger(admin.genesis, Counter(admin.genesis), store)
    for _ in range(2):
        run([admin.sign(b"") for _ in range(3)], ledger=ledger)
    assert store.get("count") == b"6"
    assert [store.get("count", v.serial) for v in store.history("count", 3, 2)] == [b"3", b"2"]


def test_replay_refuses_other_transactions_another_parent_and_other_writes(admin, store):
    application = Counter(admin.genesis)
    ledger, tip = Ledger(admin.genesis, application, store), Tip.after(admin.genesis, None)
    tx = admin.sign(b"")
    header = ledger.execute(tip, 1, [tx]).header
    assert ledger.replay(tip, header, [tx]).header == header
    with pytest.raises(InvalidBlock, match="root"):
        ledger.replay(tip, header, [forged(tx)])
    with pytest.raises(InvalidBlock, match="link"):
        ledger.replay(tip._replace(hash=bytes(32)), header, [tx])
    application.step = 2
    with pytest.raises(Diverged):
        ledger.replay(tip, header, [tx])


def test_a_failed_commit_leaves_nothing_behind(admin, ledger, store):
    tx = admin.put("k", b"v")
    block = ledger.execute(Tip.after(admin.genesis, None), 1, [tx])
    block.facts["the last table to be written refuses this"] = None
    with pytest.raises(Exception, match="NOT NULL"):
        store.commit(block, b"")
    assert (store.blocks(1, 1), store.find([tx.id]), store.get("k")) == ([], {}, None)


class Brittle(Counter):
    def finalize_block(self, block, state):
        return [Outcome([("share", b"%d" % (6 // len(tx.payload)))]) for tx in block.transactions]


def test_an_application_that_raises_is_named_with_height_and_transaction(admin, run, store):
    ledger = Ledger(admin.genesis, Brittle(admin.genesis), store)
    run([admin.sign(b"a")], ledger=ledger)
    block = [admin.sign(payload) for payload in (b"a", b"ab", b"", b"abc", b"")]
    with pytest.raises(ApplicationFailed) as caught:
        run(block, ledger=ledger)
    assert f"block 2, at transaction {block[2].id.hex()}: ZeroDivisionError" in str(caught.value)


class Careless(Counter):
    """Its `check` raises what the payload names."""

    def check(self, transaction):
        if error := {
            b"value": ValueError(),
            b"exit": SystemExit(),
            b"code": Rejected("Not A Code", ""),
            b"memory": MemoryError(),
            b"disk": OSError(),
        }.get(transaction.payload):
            raise error


def test_a_payload_that_breaks_check_fails_and_the_block_goes_on(version, admin, run, store):
    ledger = Ledger(admin.genesis, Careless(admin.genesis), store)
    block = run([admin.sign(x) for x in (b"value", b"exit", b"code", b"fine")], ledger=ledger)
    assert (codes(block), store.get("count")) == (["bad-payload"] * 3 + ["ok"], b"1")


@pytest.mark.parametrize("payload", [b"memory", b"disk"])
def test_a_failure_of_the_machine_in_check_is_no_result(admin, run, store, payload):
    with pytest.raises(ApplicationFailed, match="block 1, at transaction"):
        run([admin.sign(payload)], ledger=Ledger(admin.genesis, Careless(admin.genesis), store))

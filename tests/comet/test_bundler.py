"""What becomes of a node's pending transactions, with a stand-in for the application."""

import math
from types import SimpleNamespace

import pytest
import trio

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.transaction import Transaction
from bbext_comet import blocks, bundles
from bbext_comet.abci.connection import Call, Lost
from bbext_comet.bundler import HELD_SECONDS, Bundler
from bbext_comet.pool import Pool
from bbext_comet.schema import pb
from bbext_comet.state import State
from tests.comet.test_formats import genesis

KEY = SigningKey(bytes(32))
NEW, RECHECK = 0, 1
LARGE = 600_000
"""Two of this size take two bundles."""


class Mempool(dict):
    def transactions(self):
        return self.values()


class Bench:
    def __init__(self, carriers=(), ran=(), rechecks_all=True):
        self.mempool = Mempool((carrier.id, carrier) for carrier in carriers)
        self.pool, self.code, self.checks = Pool(100, 2**24, rechecks_all), 0, []
        given = genesis(genesis_time="2020-01-01T00:00:00Z")
        limits = SimpleNamespace(max_value_bytes=2**23, chain_id=bytes(32))
        chain = SimpleNamespace(mempool=self.mempool, genesis=limits, accept=self.accept)
        chain.takes_writes = True
        chain.epochs = SimpleNamespace(current=SimpleNamespace(keys=[KEY.public]))
        validators = blocks.Validators([KEY.public])
        index = SimpleNamespace(ran_between=lambda *_: set(map(blocks.hash_of, ran)))
        history = SimpleNamespace(
            genesis=given, validators=lambda _: validators, index=index, height=5
        )
        self.leaving, history.is_leaving = False, lambda _: self.leaving
        self.state = State.first(given, 0, pb.ResponseInitChain(), {b"v": 1})
        self.bundler = Bundler(chain, history, self.pool, KEY, 2**23)
        self.bundler.set_limits(self.state)

    async def accept(self, carriers):
        self.mempool.update((carrier.id, carrier) for carrier in carriers)

    def start(self, kind, **fields):
        call = Call(kind)
        if kind == "check_tx":
            self.checks.append((fields["tx"], fields["type"]))
        call.settle(pb.Result(code=self.code) if kind == "check_tx" else self.answer(fields["txs"]))
        return call

    async def submit(self, *txs):
        pending = list(map(self.pool.submit, txs))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.pool.check, self)
            await self.pool.changed.wait()
            nursery.cancel_scope.cancel()
        return pending

    async def prepare(self, answer=lambda txs: SimpleNamespace(txs=txs)):
        self.answer = answer
        self.pool.settle({}, set(), set(), 0)
        await self.bundler.prepare(self, self.state, 6)

    def bundled(self):
        return [bundles.unpack(self.mempool[bundle_id]).txs for bundle_id in self.pool.sent]

    async def run_block(self, code=0):
        """It takes all bundles, and the recheck after it gives `code`."""
        txs = [tx for txs in self.bundled() for tx in txs]
        ran = {blocks.hash_of(tx): (serial, 0) for serial, tx in enumerate(txs)}
        self.pool.settle(ran, set(self.pool.sent), set(), 0)
        self.code = code
        await self.pool.recheck(self, evict=True)
        self.bundler.ask_for_block(math.inf)


def answering(function):
    return lambda txs: SimpleNamespace(txs=function(txs))


def nothing(_):
    return SimpleNamespace(txs=[])


async def test_what_the_application_leaves_out_waits_while_a_bundle_is_under_way():
    bench = Bench()
    _, second, third = await bench.submit(*(bytes([i]) * LARGE for i in range(3)))
    await bench.prepare()
    await bench.prepare(nothing)
    assert second.problem is None

    bench.pool.settle({}, set(bench.pool.sent), set(), 0)
    await bench.prepare(nothing)
    assert "leaves it out" in second.problem
    assert list(bench.pool) == [third]


async def test_a_validator_that_leaves_bundles_all_that_it_has():
    bench = Bench()
    for count in range(6):
        await bench.submit(bytes([count]))
        await bench.prepare()
    await bench.submit(b"a" * LARGE, b"b" * LARGE)
    bench.leaving, bench.bundler.authors = True, 1000
    await bench.prepare()
    assert not bench.pool.waiting


async def test_a_transaction_that_kills_prepare_proposal_is_singled_out():
    bench = Bench()
    pending = await bench.submit(b"a", b"fatal", b"b", b"c")
    for _ in range(12):
        try:
            await bench.prepare(lambda txs: Lost() if b"fatal" in txs else SimpleNamespace(txs=txs))
        except Lost:
            continue
    assert [bool(p.problem) for p in pending] == [False, True, False, False]
    assert not bench.pool.waiting


@pytest.mark.parametrize("evict", [False, True])
async def test_a_recheck_evicts_only_if_it_is_to(evict):
    bench = Bench()
    await bench.submit(b"a")
    bench.code = 1
    await bench.pool.recheck(bench, evict=evict)
    assert len(bench.pool) == (not evict)


def test_a_void_bundle_from_before_a_restart_brings_back_nothing_that_has_run():
    carrier = Transaction.sign(KEY, bytes(32), bytes(16), bundles.pack(3, 0, [b"ran", b"not"]))
    pool = Bench([carrier], ran=[b"ran"]).pool
    pool.settle({}, set(), set(), 4)
    assert [pending.tx for pending in pool.waiting.values()] == [b"not"]


@pytest.mark.parametrize("code", [0, 1], ids=["still valid", "expired"])
@pytest.mark.parametrize("always", [True, False], ids=["always", "only with others"])
async def test_a_held_transaction_is_not_taken_for_the_applications_own(
    always, code, autojump_clock
):
    bench = Bench()
    bench.bundler.ask_for_block(math.inf)
    (held,) = await bench.submit(b"held")
    mark = answering(lambda txs: [b"mark"] if txs or always else [])
    await bench.prepare(mark)
    assert bench.bundled() == []
    await trio.sleep(HELD_SECONDS)
    await bench.prepare(mark)
    assert bench.bundled() == [[b"mark"]]
    await bench.run_block(code)
    assert (held.serial, bool(held.problem), len(bench.pool)) == (None, bool(code), 1 - code)


async def test_a_stand_in_counts_only_if_its_original_is_then_refused():
    bench, shout = Bench(), answering(lambda txs: [tx.upper() for tx in txs])
    (spent,) = await bench.submit(b"spent")
    await bench.prepare(shout)
    await bench.run_block(code=1)
    assert (spent.serial, spent.problem, len(bench.pool)) == (0, None, 0)

    bench.code = 0
    (held,) = await bench.submit(b"held")
    await bench.prepare(shout)
    await bench.run_block()
    assert (held.serial, held.problem) == (None, None)
    await bench.prepare()
    assert bench.bundled() == [[b"held"]]


async def test_an_edited_copy_counts_once_it_is_made_again():
    bench, edit = Bench(), answering(lambda txs: [tx.replace(b":", b"=") for tx in txs])
    (pending,) = await bench.submit(b"a:b")
    await bench.prepare(edit)
    await bench.run_block()
    assert pending.serial is None
    await bench.prepare(edit)
    assert (pending.serial, pending.problem, bench.bundled()) == (0, None, [])


async def test_a_stand_in_does_not_run_twice():
    bench, shout = Bench(), answering(lambda txs: [tx.upper() for tx in txs])
    (pending,) = await bench.submit(b"a")
    await bench.prepare(shout)
    await bench.run_block()
    await bench.submit(b"B")
    await bench.prepare(shout)
    assert (bench.bundled(), pending.serial) == ([[b"B"]], None)
    assert f"has run {blocks.hash_of(b'A').hex().upper()} in its place" in pending.problem


@pytest.mark.parametrize("every", [True, False])
async def test_a_restarted_application_is_given_each_transaction_as_new_until_it_accepts(every):
    bench = Bench(rechecks_all=every)
    await bench.submit(b"sent")
    await bench.prepare()
    await bench.submit(b"waiting")
    bench.pool.forget_checks()
    bench.checks.clear()
    for bench.code in (4, 0, 0):
        await bench.pool.recheck(bench, evict=False)
    kinds = [NEW, NEW, RECHECK][: 2 + every]
    assert bench.checks == [(tx, kind) for kind in kinds for tx in (b"sent", b"waiting")]


async def test_what_a_restarted_application_has_not_seen_yet_is_not_dropped():
    bench = Bench()
    await bench.submit(b"a" * LARGE, b"b" * LARGE)
    bench.pool.forget_checks()
    await bench.prepare(nothing)
    assert len(bench.pool) == 2


async def test_a_node_asks_for_a_block_with_one_empty_bundle(autojump_clock):
    bench = Bench()
    bench.bundler.ask_for_block(2)
    seen = []
    for _ in range(3):
        await trio.sleep(1.5)
        await bench.prepare()
        seen.append(bench.bundled())
    assert seen == [[], [[]], [[]]]

"""What becomes of a node's pending transactions, with a stand-in for the application."""

from types import SimpleNamespace

import pytest
import trio

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.transaction import Transaction
from bbext_comet import blocks, bundles
from bbext_comet.abci.connection import Call, Lost
from bbext_comet.bundler import Bundler
from bbext_comet.pool import Pool
from bbext_comet.schema import pb
from bbext_comet.state import State
from tests.comet.test_formats import genesis

KEY = SigningKey(bytes(32))
LARGE = 600_000
"""Two of this size take two bundles."""


class Mempool(dict):
    def transactions(self):
        return self.values()


class Bench:
    def __init__(self, carriers=(), ran=()):
        self.mempool = Mempool((carrier.id, carrier) for carrier in carriers)
        self.pool, self.code = Pool(100, 2**24), 0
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
        self.bundler = Bundler(chain, history, self.pool, KEY)
        self.bundler.set_limits(self.state)

    async def accept(self, carriers):
        self.mempool.update((carrier.id, carrier) for carrier in carriers)

    def start(self, kind, **fields):
        call = Call(kind)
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

"""The campaign of whole nodes finds nothing in a fixed sample, replays exactly, and can find."""

from contextlib import ExitStack
from itertools import count, islice
from random import Random

import trio

from bbext_chain.crypto import signing
from bbext_chain.ledger.transaction import Transaction
from bbext_lab.campaign.forgery import Forger
from bbext_lab.campaign.schedule import run_schedule
from bbext_lab.campaign.setting import Setting
from bbext_lab.campaign.shortcuts import take_shortcuts
from bbext_lab.campaign.workers import run_schedules
from bbext_node import frames
from bbext_node.chain.mempool import Mempool
from bbext_node.node import Node
from bbext_node.validator.recovery import entry_statement
from tests.node.network import Network

SAMPLE = range(20)


def seeds_where(wanted):
    return (s for s in count() if wanted(Setting.draw(Random(s), force_changes=False)))


def first_breach(wanted, tries=12):
    """Of the first few schedules of that kind. Hashes are not fixed here, so one may not do."""
    outcomes = map(run_schedule, islice(seeds_where(wanted), tries))
    return next((outcome.breaches[0] for outcome in outcomes if outcome.breaches), "none")


def is_cheap(setting):
    return setting.n <= 2 and not setting.changes and not setting.forgetful


def test_a_fixed_sample_has_no_breach_and_another_process_replays_it():
    outcomes = list(run_schedules(SAMPLE))
    assert [(outcome.seed, outcome.breaches) for outcome in outcomes if outcome.breaches] == []
    assert len({outcome.digest for outcome in outcomes}) == len(SAMPLE)
    last = [outcome for outcome in outcomes if outcome.changes][-1]
    assert last.seed != SAMPLE[0]
    assert list(run_schedules(range(last.seed, last.seed + 1))) == [last]


def test_a_node_that_forgets_its_mempool_in_a_power_cut_is_found(monkeypatch):
    monkeypatch.setattr(Mempool, "restore", lambda *_: None)
    assert "does not commit" in first_breach(lambda s: is_cheap(s) and "outage" in s.events)


def test_a_table_that_grows_with_each_block_is_found(monkeypatch):
    on_commit = Node.on_commit

    def leak(node, certified):
        vars(node).setdefault("leak", []).extend(object() for _ in range(10))
        on_commit(node, certified)

    monkeypatch.setattr(Node, "on_commit", leak)
    assert "for good in node.leak" in first_breach(lambda s: is_cheap(s) and s.batches_expire)


def test_an_error_inside_nested_tasks_is_a_breach(monkeypatch):
    def broken(_):
        raise ExceptionGroup("tasks", [AssertionError("stuck")])

    monkeypatch.setattr(Transaction, "is_signed", broken)
    assert "stuck" in first_breach(is_cheap, tries=1)


def test_a_shared_verdict_on_a_signature_holds_for_no_other():
    key = signing.SigningKey(bytes(32))
    signature = key.sign(b"said")
    with ExitStack() as exits:
        take_shortcuts(exits)
        for _ in range(2):
            assert signing.verify(key.public, bytearray(b"said"), signature)
            assert not signing.verify(key.public, b"unsaid", signature)
            assert not signing.verify(key.public, b"said", signature[::-1])


def test_a_forged_field_is_signed_anew():
    key, chain_id = signing.SigningKey(bytes(32)), bytes(32)
    forger = Forger(key, Random(0))
    true = frames.encode(frames.Entered(7, key.sign(entry_statement(chain_id, 7))))
    forged = filter(None, (frames.decode(forger.forge(true, bytes)) for _ in range(20)))
    moved = [frame for frame in forged if frame.height != 7]
    assert moved
    for frame in moved:
        assert signing.verify(key.public, entry_statement(chain_id, frame.height), frame.signature)


async def test_a_node_without_power_answers_no_request(tmp_path, nursery, autojump_clock):
    net = Network(tmp_path / "chain", nursery, None, nodes=1)
    await net.start()

    async def loses_power(_):
        net.cut_power(0)

    assert await net.call(0, lambda _: trio.sleep(0))
    assert not await net.call(0, loses_power)
    assert not await net.call(0, lambda _: trio.sleep(0))
    await net.close()


def test_every_setting_counts_its_changes_as_a_worker_can_report_them():
    settings = [Setting.draw(Random(seed), force_changes=False) for seed in range(1000)]
    assert any(setting.n == 19 for setting in settings)
    assert {type(setting.changes) for setting in settings} == {int}

"""A block's time is true, on real nodes: after outages, with faulty leaders and with bad clocks."""

import time
from itertools import count

import pytest
import trio

from bbext_chain.consensus.engine import MAX_TIME
from bbext_chain.consensus.fast import FIRST, Propose
from bbext_chain.core import wire
from bbext_chain.lanes import entries
from bbext_chain.ledger import rules
from bbext_chain.ledger.transaction import pack_batch
from bbext_node import frames
from bbext_node.clock import NetworkClock
from bbext_node.home.folder import NodeHome
from bbext_node.validator.context import ValidatorContext
from bbext_node.validator.height import Height
from tests.harness import make_chain
from tests.recovery.lanes import FAULTY, HONEST
from tests.recovery.one_height import NODES, Run

MOST_SECONDS_EARLY = 2
DAY = 86_400

only_fast = pytest.mark.parametrize("engine", ["fast"])


async def seconds_backdated(net, node):
    """Write at `node`, and return by how much the receipt's time precedes the write."""
    accepted_at, chain = time.time_ns() // 1000, net.nodes[node].chain
    tx = await net.submit(node)
    receipt = await chain.history.receipt((await chain.wait_for([tx.id], 60))[tx.id])
    return (accepted_at - receipt.time) / 1e6


async def open_a_height_with_no_quorum(net):
    await net.kill(2, 3)
    await net.submit(0)
    await trio.sleep(5)


async def test_a_write_after_an_outage_is_not_dated_before_it(net, autojump_clock):
    await open_a_height_with_no_quorum(net)
    autojump_clock.jump(DAY)
    await net.start(2)
    assert await seconds_backdated(net, 2) <= MOST_SECONDS_EARLY


async def test_a_faulty_clock_cannot_backdate_a_height_that_others_replay(net, autojump_clock):
    await open_a_height_with_no_quorum(net)
    await net.kill(0, 1)
    opened_at, net.faulty = time.time_ns(), {FAULTY}
    autojump_clock.jump(DAY)
    await net.start(0, 1, FAULTY)
    net.nodes[FAULTY].clock.own = lambda: opened_at
    assert await seconds_backdated(net, FAULTY) <= MOST_SECONDS_EARLY


@only_fast
@pytest.mark.parametrize("rule_kept", [True, False])
async def test_a_leader_cannot_backdate_a_height_that_was_opened_long_ago(
    net, rule_kept, monkeypatch, autojump_clock
):
    """All machines pause for a day as they wait for node 3. Without the rule, it would succeed."""
    await net.grow(FAULTY - 1 - net.height(0))
    await net.settle()
    if not rule_kept:
        monkeypatch.setattr(rules, "TRUE_TIME", rules.NEWEST + 1)
    net.faulty, net.filters[FAULTY] = {FAULTY}, lambda peer, frame: []
    opened_at = time.time_ns() // 1000
    await net.submit(0)
    await trio.sleep(4 * net.latency)
    autojump_clock.jump(DAY)

    tx = net.author.sign(b"a new deed")
    batch, lanes = pack_batch([tx.raw]), ValidatorContext.of_founder(net.homes[FAULTY]).lane_context
    label = entries.Label(FAULTY, 1, 0, 0, len(batch), entries.inline_commitment(batch))
    entry = entries.make_entry(
        lanes, label, {FAULTY: entries.sign(lanes, label, inline=True)}, batch
    )
    data = wire.encode((FIRST,), Propose(opened_at, entries.pack_payload([entry])))
    for node in HONEST:
        net.inject(FAULTY, node, frames.Packet(FAULTY, 0, memoryview(data)))
    await net.until(lambda: net.height(0) >= FAULTY)
    chain = net.nodes[0].chain
    found = (await chain.wait_for([tx.id], 1)).values()
    times = [(await chain.history.receipt(entry)).time for entry in found]
    assert times == ([] if rule_kept else [opened_at])


class TimedRun(Run):
    """Every reading of a clock is later than the last, so a replay that read one would differ."""

    def __init__(self, homes, seed):
        self.readings = count(10**9, 1000)
        super().__init__(homes, seed)

    def open(self, node):
        engine = ValidatorContext.of_founder(self.homes[node]).make_engine(1, rules.TRUE_TIME)
        tape, report = self.tapes[node], lambda *fault: self.faults.append(fault)
        return Height(1, engine, tape, 2**30, report, b"", lambda: next(self.readings))


def test_a_replay_sees_the_times_that_the_first_run_saw(tmp_path, engine, seed):
    make_chain(tmp_path, engine=engine, accumulator="merkle")
    run = TimedRun([NodeHome.load(tmp_path / f"node{node}") for node in NODES], seed)
    run.run_until(run.decided)
    for node, first in enumerate(run.heights):
        again = run.open(node)
        assert (again.outbox, again.decision) == (first.outbox, first.decision)
    assert run.heights[0].decision.time > 10**9
    assert not run.faults


def test_earlier_rules_get_the_engine_that_they_always_had(tmp_path, engine):
    home = NodeHome.load(make_chain(tmp_path, nodes=1, engine=engine) / "node0")
    made = ValidatorContext.of_founder(home).make_engine(1, rules.TRUE_TIME - 1)
    assert (type(made), made.context.clock) == (home.engine, None)


@pytest.mark.parametrize(("own", "reading"), [(-(10**18), 0), (10**30, MAX_TIME)])
def test_a_wild_clock_still_gives_a_time_that_a_block_can_hold(own, reading):
    clock = NetworkClock()
    clock.own = lambda: own
    assert clock.read() == reading

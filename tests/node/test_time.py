"""A block's time is true, on real nodes: after outages, with faulty leaders and with bad clocks."""

import time
from itertools import count
from types import SimpleNamespace

import pytest
import trio

from bbext_chain.consensus.engine import MAX_TIME
from bbext_chain.consensus.fast import FALLBACK, FIRST, Propose
from bbext_chain.core import wire
from bbext_chain.core.committee import Committee
from bbext_chain.lanes import entries
from bbext_chain.ledger import rules
from bbext_chain.ledger.transaction import pack_batch
from bbext_node import frames
from bbext_node.api.http.budgets import Budgets
from bbext_node.api.metrics import Metrics
from bbext_node.clock import NetworkClock
from bbext_node.home.folder import NodeHome
from bbext_node.links.framing import QUESTION_BYTES
from bbext_node.links.health import Health
from bbext_node.links.heartbeat import Heartbeat
from bbext_node.links.party import Party
from bbext_node.links.secure import Traffic
from bbext_node.validator.context import ValidatorContext
from bbext_node.validator.height import Height
from tests.harness import make_chain
from tests.node.lanes import FAULTY, HONEST
from tests.node.one_height import NODES, Run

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
async def test_a_wild_clock_still_gives_a_time_that_a_block_can_hold(own, reading):
    clock = NetworkClock()
    clock.own = lambda: own
    assert clock.read() == reading


def set_clocks(net, *seconds_ahead):
    """Set each node's clock, and tell its peers what their heartbeats would measure."""
    for node, ahead in zip(net.nodes.values(), seconds_ahead, strict=True):
        node.clock.own = lambda ahead=ahead: time.time_ns() + round(ahead * 1e9)
        for number, peer in node.peers.items():
            peer.traffic.clock_offset = seconds_ahead[number] - ahead


@only_fast
@pytest.mark.parametrize("skews", [(0, 0, 3, 3), (-5, -2.5, 0, 2.5)])
async def test_clocks_that_differ_cause_no_fallback(net, skews, autojump_clock):
    set_clocks(net, *skews)
    net.sent.clear()
    await net.grow(4)
    assert FALLBACK not in {wire.split(packet.data)[0][0] for packet in net.frames(frames.Packet)}
    assert min(skews) - 1 < (net.nodes[0].chain.tip.time * 1000 - time.time_ns()) / 1e9 < max(skews)


async def test_no_clock_halts_the_chain(net, autojump_clock):
    """The clocks are as far apart as can be, and no heartbeat has measured them."""
    set_clocks(net, -1e10, 0, 1e6, 1e14)
    for node in net.nodes.values():
        for peer in node.peers.values():
            peer.traffic.clock_offset = None
    await net.grow(2)


@only_fast
async def test_a_chain_that_is_dated_in_the_future_warns(net, caplog, autojump_clock):
    node = net.nodes[0]
    metrics = Metrics(node, Budgets.scaled(1), ())
    node.mesh.warnings = list
    set_clocks(net, *[400 * DAY] * 4)
    await net.commit(0)
    assert node.clock.warnings(node.chain.tip.time) == []
    set_clocks(net, 0, 0, 0, 0)
    await net.grow(2)
    await net.settle()
    (warning,) = node.warnings()
    assert warning.startswith("the last block is dated 1.1 years ahead")
    assert "receipts" in warning
    assert caplog.text.count(warning) == len(net.nodes)
    gauge = next(m for m in metrics.collect() if m.name == "bbext_block_time_ahead_seconds")
    assert gauge.samples[0].value == pytest.approx(400 * DAY, abs=5)
    autojump_clock.jump(400 * DAY)
    assert node.warnings() == []


NOW = 10**9


def correction(n, *measured, own=NOW):
    """Return the seconds that a node adds to its clock, given the `Traffic` of its linked peers."""
    clock = NetworkClock()
    clock.own = lambda: own * 10**9
    peers = {i: SimpleNamespace(height=0, traffic=traffic) for i, traffic in enumerate(measured)}
    clock.begin_epoch(peers, Committee.of(n))
    return clock.read() / 1e6 - own


@pytest.mark.parametrize("lie", [-1e12, -3, 3, 1e12])
@pytest.mark.parametrize("n", [4, 5, 7, 10])
async def test_liars_cannot_move_a_true_clock_however_few_are_linked(n, lie):
    """A slow link errs towards the lie, as far as its doubt allows."""
    t, error = Committee.of(n).t, 4 if lie > 0 else -4
    liars, slow = [Traffic(clock_offset=lie)] * t, Traffic(clock_offset=error, clock_doubt=4)
    assert {correction(n, *liars, *[slow] * honest) for honest in range(n - t)} == {0}


async def test_a_wrong_clock_is_corrected_to_within_the_doubt():
    ahead = Traffic(clock_offset=60, clock_doubt=0.4)
    assert correction(4, ahead, ahead) == 59.5
    assert correction(4, ahead, Traffic()) == 0


@pytest.mark.parametrize("offset", [DAY, 0], ids=["was-behind-and-is-set", "has-slept"])
async def test_a_clock_that_is_true_after_a_jump_is_not_moved_by_old_measurements(offset):
    old = Traffic(clock_offset=offset, clock_origin=NOW - trio.current_time())
    assert correction(4, old, old, old, own=NOW + DAY) == 0


async def test_a_heartbeat_says_how_far_its_measurement_can_be_trusted(monkeypatch, autojump_clock):
    """The clocks are equal. The question arrives at once, and its answer takes ten seconds."""
    monkeypatch.setattr(time, "time", lambda: NOW + trio.current_time())
    heartbeat = Heartbeat(traffic := Traffic(), lambda doubt: None)
    answer = heartbeat.take()[-QUESTION_BYTES:] + round(time.time() * 1e6).to_bytes(8)
    await trio.sleep(10)
    heartbeat.on_heartbeat(answer)
    assert (traffic.clock_offset, traffic.clock_doubt, traffic.clock_origin) == (-5, 5, NOW)


@pytest.mark.parametrize(("offset", "warnings"), [(0.9, 0), (-1.2, 1)])
async def test_a_clock_that_is_over_a_second_off_is_a_warning(offset, warnings):
    health = Health({1: Party("node 1", b"", None, True)}, {1: Traffic(clock_offset=offset)})
    health.check_clock(1, doubt=0.1)
    assert len(health.warnings()) == warnings

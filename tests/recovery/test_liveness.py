"""The chain keeps its pace, and its peace, when nodes are slow, down or idle."""

import pytest
import trio

from bbext_node import frames
from bbext_node.home.config import Limits
from tests.recovery.network import LATENCY

# A height takes a dozen message delays, or twice that if a leader is down. A timeout takes longer.
NO_PAUSE = 80 * LATENCY


def disk_use(net):
    return {path: path.stat().st_size for path in net.home.glob("*/data/**/*")}


async def test_no_recurring_pause_with_a_node_down(net, autojump_clock):
    await net.kill(3)
    assert max([await net.commit(turn % 3) for turn in range(5)]) < NO_PAUSE


async def test_a_node_that_falls_silent_is_waited_for_only_at_first(net, autojump_clock):
    net.filters[3] = lambda *_: []
    await net.grow(3)
    assert max([await net.commit(0) for _ in range(4)]) < NO_PAUSE


async def test_blocks_resume_at_once_when_a_long_lost_quorum_returns(net, autojump_clock):
    await net.kill(2, 3)
    await net.submit(0)
    await trio.sleep(5)
    sent, used = len(net.sent), disk_use(net)
    await trio.sleep(300)
    assert (len(net.sent), disk_use(net)) == (sent, used)
    await net.start(2)
    await net.settle(within=2)


async def test_an_idle_chain_sends_nothing_writes_nothing_and_rarely_wakes(net, autojump_clock):
    class Steps(trio.abc.Instrument):
        count = 0

        def before_task_step(self, task):
            self.count += 1

    await trio.sleep(5)
    sent, used, steps = len(net.sent), disk_use(net), Steps()
    trio.lowlevel.add_instrument(steps)
    await trio.sleep(100)
    assert (len(net.sent), disk_use(net), net.height(0)) == (sent, used, 1)
    assert steps.count <= 4 * 100 + 10


async def test_proposals_that_always_lose_commit_by_handover_past_a_deaf_helper(
    net, autojump_clock
):
    net.filters[3] = lambda target, frame: (
        []
        if isinstance(frame, frames.Packet) or (target == 0 and isinstance(frame, frames.Handover))
        else [frame]
    )
    load = net.load(1, pause=0.3)
    await net.commit(3)
    load.cancel()
    assert net.frames(frames.Handover, target=1)
    await net.settle()


async def test_a_slow_uplink_is_waited_for_while_its_proposal_flows(net, autojump_clock):
    net.uplinks[3] = 100_000
    load = net.load(0, pause=1)
    await net.commit(3, size=200_000, within=8)
    load.cancel()


@pytest.mark.parametrize("loaded", [False, True], ids=["idle", "loaded"])
async def test_a_hopelessly_slow_uplink_does_not_fill_with_lost_proposals(
    make_network, engine, loaded, autojump_clock
):
    net = make_network(engine=engine, limits=Limits(max_wait_seconds=0.6))
    net.uplinks[3] = 25_000
    await net.start()
    load = net.load(0, pause=0.5) if loaded else trio.CancelScope()
    await net.commit(3, size=100_000, within=20)
    load.cancel()
    assert net.nodes[3].mesh.queued(1) < 250_000

"""The chain keeps its pace, and its peace, when nodes are slow, down or idle."""

import pytest
import trio

from bbext_lab.chaos.traitor.launch import start_traitor
from bbext_node import frames
from tests.node.network import LATENCY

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


async def test_a_node_whose_proposals_always_lose_has_its_writes_committed(net, autojump_clock):
    net.filters[3] = lambda _, frame: [] if isinstance(frame, frames.Packet) else [frame]
    await net.commit(3, within=2)
    await net.commit(3, size=100_000, within=2)
    await net.settle()


async def test_a_slow_uplink_holds_up_only_its_own_writes(net, autojump_clock):
    calm = await net.commit(0)
    net.uplinks[3] = 25_000
    slow = [await net.submit(3, size=100_000) for _ in range(2)]
    latencies = []
    while len(net.nodes[0].chain.store.committed([tx.id for tx in slow])) < 2:
        latencies.append(await net.commit(0))
        await trio.sleep(2)
        assert len(latencies) < 20
    assert max(latencies) < 2 * calm
    sent = sum(len(frame.data) for frame in net.frames(frames.Lane, source=3))
    assert sent < 1.1 * 3 * 200_000


@pytest.mark.parametrize("behaviour", ["withholder", "stacked"])
async def test_a_validator_that_steers_the_timers_gains_little(
    make_network, nursery, behaviour, autojump_clock
):
    """On the virtual clock, so this counts message delays. A calm write takes four."""
    net = make_network()
    net.latency = 0.05
    await net.start(0, 1, 2)
    await start_traitor(net, nursery, 3, behaviour)
    await net.grow(2)
    delays = []
    for turn in range(8):
        delays.append(await net.commit(turn % 3) / net.latency)
        await trio.sleep(0.17)
    assert sum(delays) / len(delays) < {"withholder": 6, "stacked": 12}[behaviour]

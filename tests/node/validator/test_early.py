"""On far links, the next leader proposes while the last block awaits its certificate."""

import itertools

import pytest
import trio

from bbext_node import frames
from bbext_node.validator.replica import _EARLY_SERIAL

DELAY = 0.05


@pytest.fixture
def engine():
    return "fast"


@pytest.fixture
async def far(net):
    for pair in itertools.permutations(net.members, 2):
        net.set_latency(*pair, DELAY)
    return net


def early(net, source=None):
    return [frame for frame in net.frames(frames.Packet, source) if frame.serial == _EARLY_SERIAL]


async def trickle(net, seconds, node=0):
    for _ in range(round(seconds / DELAY)):
        await net.submit(node)
        await trio.sleep(DELAY)


async def test_a_busy_chain_makes_a_block_every_two_message_delays(far, autojump_clock):
    await trickle(far, 1)
    height = far.height(0)
    await trickle(far, 40 * DELAY)
    assert far.height(0) - height >= 18
    await far.settle()


async def test_nothing_goes_early_on_near_links_or_when_a_block_leaves_nothing(net, autojump_clock):
    await trickle(net, 0.5)
    await net.settle()
    for pair in itertools.permutations(net.members, 2):
        net.set_latency(*pair, DELAY)
    height = net.height(0)
    await net.grow(5)
    await net.settle()
    assert (early(net), net.height(0)) == ([], height + 5)


@pytest.mark.parametrize("pause", [0, 5])
async def test_a_leader_that_restarts_after_proposing_early_is_not_named(
    far, pause, autojump_clock
):
    def crash_after_it(target, frame):
        if isinstance(frame, frames.Packet) and frame.serial == _EARLY_SERIAL and target == 3:
            del far.filters[1]
            far.crash(1)
        return [frame]

    far.filters[1] = crash_after_it
    await far.kill(2)
    while far.is_up(1):
        await trickle(far, DELAY)
    await far.stopped(1)
    await trickle(far, 2 * DELAY)
    await trio.sleep(pause)
    await far.start(1)
    await far.settle()
    assert early(far, 1)
    assert not any(peer.faults for node in (0, 1, 3) for peer in far.nodes[node].peers.values())

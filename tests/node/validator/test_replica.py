"""What a replica sends to whom, and how little a faulty peer can make it do."""

import logging
from functools import partial

import pytest
import trio

from bbext_chain.consensus.fast import FIRST, SECOND, Wake
from bbext_chain.core import wire
from bbext_chain.lanes.entries import PAYLOAD_BYTES
from bbext_node import frames
from bbext_node.validator import replica
from tests.node.lanes import Lane


@pytest.fixture
def engine():
    return "fast"


def packets(net, source, target):
    return [bytes(packet.data) for packet in net.frames(frames.Packet, source, target)]


async def test_a_packet_goes_only_to_its_recipients_and_once(net, autojump_clock):
    net.forget_frames()
    await net.commit(0)
    await net.settle()
    wake, leader = wire.encode((FIRST,), Wake()), net.height(0)
    assert {node: packets(net, 0, node).count(wake) for node in (1, 2, 3)} == {
        node: node == leader for node in (1, 2, 3)
    }


async def test_a_node_says_once_that_it_has_entered_before_its_packets(net, autojump_clock):
    first, *rest = map(type, net.frames(frames.Entered | frames.Packet, 0, 1))
    assert (first, set(rest)) == (frames.Entered, {frames.Packet})


async def test_a_batch_commits_although_its_author_opens_no_height(net, autojump_clock):
    tx = net.author.put("k", b"v")
    Lane(net, stream=2**61).inline([tx])
    assert await net.nodes[0].chain.wait_for([tx.id], 0.5)


async def test_a_leader_waits_a_moment_for_the_work_that_has_woken_the_others(net, autojump_clock):
    leader = net.height(0) + 1

    def delay_entry(target, frame):
        if target != leader or not isinstance(frame, frames.Lane):
            return [frame]
        net.timeline.at(
            trio.current_time() + 3 * net.latency, partial(net.inject, 0, target, frame)
        )
        return []

    net.filters[0] = delay_entry
    net.forget_frames()
    await net.commit(0)
    assert SECOND not in {wire.split(packet.data)[0][0] for packet in net.frames(frames.Packet)}


async def test_a_new_link_gets_the_frames_of_the_open_height_again(net, autojump_clock):
    await net.kill(3)
    net.filters[0] = lambda _, frame: [] if isinstance(frame, frames.Packet) else [frame]
    await net.submit(0)
    await trio.sleep(1)
    net.filters.clear()
    net.isolate(0)
    net.heal()
    await net.settle(within=1)


async def test_a_known_liars_long_packet_is_not_read(net, autojump_clock):
    await net.kill(1, 2)
    net.faulty = {3}
    await net.submit(0)
    await trio.sleep(0.1)
    for serial, size, faults in (100, 3, 1), (101, 3, 1), (102, 1, 2):
        net.inject(3, 0, frames.Packet(2, serial, memoryview(bytes(size * PAYLOAD_BYTES))))
        await trio.sleep(0.1)
        assert net.nodes[0].peers[3].faults == {"malformed": faults}


async def test_a_false_vote_is_checked_once(net, autojump_clock):
    await net.kill(2)
    net.faulty = {3}
    net.filters[3] = lambda _, frame: [
        frames.Vote(frame.height, bytes(64)) if isinstance(frame, frames.Vote) else frame
    ]
    await net.submit(0)
    await net.until(lambda: net.nodes[0].peers[3].faults)
    net.nodes[0].validator.replica.wake()
    await trio.sleep(0.01)
    assert net.nodes[0].peers[3].faults == {"bad-vote": 1}


async def test_the_log_says_once_from_where_a_node_votes(make_network, caplog, autojump_clock):
    caplog.set_level(logging.INFO, replica.__name__)
    net = make_network(nodes=1)
    await net.start()
    await net.grow(2)
    assert [m for m in caplog.messages if "voting" in m] == ["voting from height 1"]

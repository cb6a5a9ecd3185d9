"""Forwarded transactions reach the disks of t + 1 validators, in bounded frames."""

import pytest
import trio

from bbext_node import frames, tuning
from bbext_node.home.config import Limits

MAX_WAIT = Limits().max_wait_seconds


async def forward(net, sizes, within):
    transactions = [net.author.put("k", bytes(size)) for size in sizes]
    with trio.fail_after(within):
        await net.nodes[0]._forwarder.deliver(lambda: transactions, 0)
    net.acknowledged += [tx.id for tx in transactions]


def counts(net, target):
    return [len(frame.transactions) for frame in net.frames(frames.Forward, 0, target)]


async def test_a_frame_ends_at_either_limit_and_is_never_empty(
    make_network, monkeypatch, autojump_clock
):
    monkeypatch.setattr(tuning, "FORWARD_BYTES", 2500)
    monkeypatch.setattr(frames, "FORWARD_TRANSACTIONS", 3)
    net = make_network(nodes=2)
    await net.start()
    await forward(net, [3000, 1000, 1000, 1000, 0, 0, 0], within=1)
    assert counts(net, 1) == [1, 2, 3, 1]
    await net.settle()


@pytest.mark.parametrize(("failure", "within"), [("silent", MAX_WAIT + 1), ("down", 1)])
async def test_a_validator_that_does_not_answer_is_passed_over(
    make_network, failure, within, autojump_clock
):
    net = make_network()
    await net.start()
    await trio.sleep(0.1)

    def withhold(_, frame):
        if isinstance(frame, frames.ForwardAck) and failure == "down":
            net.cut_power(1)
        return [] if isinstance(frame, frames.ForwardAck) else [frame]

    net.filters[1] = withhold
    await forward(net, [10], within)
    assert [counts(net, node) for node in (1, 2, 3)] == [[1], [1], [1]]


async def test_a_full_mempool_takes_the_rest_of_a_frame_as_blocks_make_room(
    make_network, autojump_clock
):
    net = make_network(nodes=2, limits=Limits(mempool_transactions=1))
    await net.start()
    await forward(net, [10, 10, 10], within=1)
    assert counts(net, 1) == [3]
    await net.settle()

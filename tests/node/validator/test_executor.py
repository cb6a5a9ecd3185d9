"""What a validator promises the executor of a hosted application."""

import logging
from contextlib import nullcontext
from dataclasses import replace

import pytest
import trio

from bbext_chain.consensus.engine import Decision
from bbext_chain.ledger import council, facts
from bbext_lab.memory_changes import approve_change
from bbext_node.chain.hosted import Executor, Guest, Hosted, Verdict
from bbext_node.validator import dkg

PAUSE = 10


class Notary(Executor):
    """Notes each block's height, and remembers what it was asked."""

    def __init__(self):
        self.asked, self.ready, self.meanwhile = [], True, lambda: None

    async def run(self):
        await trio.sleep_forever()

    async def execute(self, block, certificates):
        self.asked.append((block.height, list(certificates)))
        self.meanwhile()
        return Verdict(b"note %d" % block.height, b"statement")

    def pause(self):
        return PAUSE

    def is_ready(self):
        return self.ready


class Office(Hosted):
    def open(self, home, chain):
        return nullcontext(Guest(Notary(), None))


@pytest.fixture
async def net(make_network):
    net = make_network(nodes=1)
    net.homes[0] = replace(net.homes[0], application=Office(net.genesis))
    await net.start()
    return net


async def test_each_pause_ends_in_a_block_with_the_executors_verdict(net, autojump_clock):
    await trio.sleep(2.5 * PAUSE)
    node = net.nodes[0]
    first, second = map(node.chain.store.block, (1, 2))
    assert node.guest.executor.asked == [(1, [b""]), (2, [first.certificate])]
    assert facts.note_of(second.marks) == b"note 2"
    assert second.certificate.endswith(net.homes[0].key.sign(b"statement"))


async def test_a_block_that_is_named_twice_is_run_once(net, autojump_clock):
    node = net.nodes[0]
    for time in 1, 1, 2:
        built = await node.validator.builder.from_decision(Decision(time, ()))
        assert (built.block.header.time, len(node.guest.executor.asked)) == (time, time)


async def test_a_block_that_is_cancelled_while_the_executor_runs_is_not_built(net, autojump_clock):
    builder = net.nodes[0].validator.builder
    builder.executor.meanwhile = builder.cancel
    assert await builder.from_decision(Decision(1, ())) is None


async def test_each_change_waits_until_the_executor_is_ready_and_says_so(
    net, caplog, autojump_clock
):
    caplog.set_level(logging.INFO, dkg.__name__)
    chain, executor = net.nodes[0].chain, net.nodes[0].guest.executor
    for number in 1, 2:
        executor.ready = False
        await approve_change(net, 0)
        await trio.sleep(1)
        session = council.dkg_session(chain.store)
        assert (session.dealers, session.acknowledged) == ((0,), {})
        assert caplog.text.count("until its application is connected") == number
        executor.ready = True
        await trio.sleep(1)
        assert chain.epochs.current.number == number

"""A member of a change does each of its duties once, and then uses the keys that result."""

import trio

from bbext_chain.ledger import council
from bbext_lab.memory_changes import approve_change, enrol
from bbext_node import tuning
from bbext_node.home.config import Limits
from tests.node.test_changes import change, cheat, strand


async def test_a_member_that_is_alone_deals_and_multiplies_once_and_acknowledges_nothing(
    make_network, autojump_clock
):
    net = make_network(nodes=1, accumulator="bilinear")
    await net.start()
    await approve_change(net, 0, [enrol(net) for _ in range(3)])
    await trio.sleep(30)
    store = net.nodes[0].chain.store
    session = council.dkg_session(store)
    assert (session.dealers, session.multipliers, session.acknowledged) == ((0,), (0,), {})
    assert store.transaction_count == 3


async def test_a_change_retires_the_accumulators_old_key(make_network, autojump_clock):
    net = make_network(nodes=1, accumulator="bilinear")
    await net.start()

    def commitment():
        context = net.nodes[0].validator.context
        return context.suite.encode(context.committee, b"value").commitment

    before = commitment()
    await change(net, 0)
    await net.commit(0)
    assert commitment() != before


async def test_a_cheated_member_gets_the_dealer_barred(make_network, monkeypatch, autojump_clock):
    net = make_network(nodes=2)
    for dealer, victim in net.homes, net.homes[::-1]:
        cheat(monkeypatch, dealer.key.public, victim.key.public)
    await net.start()
    # A third member that never starts keeps the session open.
    await approve_change(net, 0, [enrol(net)])
    await trio.sleep(1)
    session = council.dkg_session(net.nodes[0].chain.store)
    assert session.barred == session.dealers != ()


async def test_a_dealing_waits_for_room_in_a_full_mempool(make_network, autojump_clock):
    net = make_network(nodes=1, limits=Limits(mempool_transactions=1))
    await net.start()
    chain, write = net.nodes[0].chain, net.author.put("k", b"")
    chain.on_commit.append(lambda block: chain.mempool.add([write] * (block.header.height == 1)))
    await change(net, 0, within=1)
    assert chain.store.heights([write.id]) == {write.id: 2}


async def test_an_orphan_is_left_to_its_author_for_a_while(make_network, autojump_clock):
    net = make_network()
    await net.start()
    await net.commit(0)
    tx = await strand(net)
    await change(net, 0)
    await trio.sleep(tuning.ORPHAN_SECONDS - 1)
    assert not net.nodes[0].chain.store.committed([tx.id])
    await net.settle(within=2)

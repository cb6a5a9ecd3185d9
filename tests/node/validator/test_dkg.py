"""A change of validators waits until its newcomers could vote."""

import logging

import trio

from bbext_chain.ledger import council
from bbext_lab.memory_changes import approve_change, enrol
from bbext_node import frames, tuning
from bbext_node.home.config import Limits
from bbext_node.validator import dkg
from tests.comet.chains import HTTP, Chain, until


async def test_a_newcomer_that_is_far_behind_does_not_acknowledge(
    make_network, monkeypatch, autojump_clock, caplog
):
    caplog.set_level(logging.INFO, dkg.__name__)
    monkeypatch.setattr(tuning, "DKG_NEAR_BLOCKS", 2)
    net = make_network(nodes=1)
    newcomer, duties = enrol(net), dkg.DkgParticipant._duties
    await net.start()
    chain, own = net.nodes[0].chain, net.nodes[newcomer].chain

    # The newcomer sees the session and its dealing, and falls behind before it acts.
    with monkeypatch.context() as patch:
        patch.setattr(dkg.DkgParticipant, "_duties", lambda *args: [] if args[2] else duties(*args))
        await approve_change(net, 0, [newcomer])
        await net.until(lambda: (seen := council.dkg_session(own.store)) and seen.acknowledged)
        blocks = frames.Blocks | frames.CompactBlocks
        net.filters[0] = lambda _, frame: [] if isinstance(frame, blocks) else [frame]
        await net.grow(4)
        await net.until(lambda: net.nodes[newcomer].peers[0].has_reached(chain.tip.height))
    own.grown.notify()
    await trio.sleep(5)
    assert chain.epochs.current.number == 0
    assert caplog.text.count("until it has fetched the chain's blocks") == 1

    net.filters.clear()
    await net.until(lambda: chain.epochs.current.number == 1, 120)


def test_a_newcomer_waits_until_its_abci_application_has_replayed(tmp_path):
    with Chain(tmp_path / "chain", nodes=1, accumulator="merkle") as chain:
        card = chain.enrol()
        (hold := chain.app_file(1, "hold-finalize")).touch()
        chain.start()
        founder, newcomer = chain.rpcs
        founder.reach(1)
        founder.commit("early:1:x")
        chain.approve_change([card], remove=[0])

        until(lambda: "until its application is connected and has run" in chain.log(1))
        founder.commit("early:2:x")
        state = HTTP.get(f"{chain.url(0)}/v1/validators").json()
        assert (state["number"], state["preparation"]["acknowledged"]) == (0, [])

        hold.unlink()
        assert chain.processes[0].wait(60) == 0
        until(newcomer.height)
        newcomer.commit("early:3:x")


async def test_a_mempool_for_one_transaction_does_not_block_a_change(make_network, autojump_clock):
    """With `bilinear`, the first member deals and multiplies at once."""
    net = make_network(nodes=1, accumulator="bilinear", limits=Limits(mempool_transactions=1))
    await net.start()
    await approve_change(net, 0)
    await net.until(lambda: net.nodes[0].chain.epochs.current.number == 1)

"""What one faulty peer says cannot make a node commit, sign or stop proposing."""

import pytest
import trio

from bbext_chain.extension.relay import Relayed
from bbext_chain.lanes.entries import Label
from bbext_chain.lanes.messages import Offer, Piece, Vouch, Whole
from bbext_chain.ledger.block import encode_certificate, sign_vote
from bbext_chain.ledger.transaction import pack_batch
from bbext_node import frames
from bbext_node.validator.context import ValidatorContext
from tests.node.lanes import FAULTY, HONEST, Lane, faults, said


@pytest.fixture
def engine():
    return "fast"


async def leave_node_0_short_of_votes(net):
    """The others commit a block that node 0 has built and signed. Returns its header."""

    def withhold(target, frame):
        is_proof = isinstance(frame, frames.Vote | frames.Committed)
        return [] if target == 0 and is_proof else [frame]

    net.faulty, net.filters = {FAULTY}, dict.fromkeys((1, 2, 3), withhold)
    await net.commit(1)
    header = net.nodes[1].chain.store.head.header
    await net.until(lambda: header.height in {v.height for v in net.frames(frames.Vote, 0)})
    assert net.height(0) == header.height - 1
    return header


async def show_node_0(net, header, keys):
    """Node 3 shows a certificate in which these keys sign for nodes 1, 2 and 3."""
    votes = {node: sign_vote(key, header.hash) for node, key in enumerate(keys, 1)}
    net.inject(FAULTY, 0, frames.Certified(header.encode(), encode_certificate(votes)))
    await trio.sleep(1)


@pytest.mark.parametrize("signers", [(1, 2, 3), (3, 3, 3)], ids=["true", "forged"])
async def test_only_a_true_certificate_commits_a_built_block(net, signers, autojump_clock):
    header, is_true = await leave_node_0_short_of_votes(net), signers == (1, 2, 3)
    await show_node_0(net, header, [net.homes[node].key for node in signers])
    assert (net.height(0) == header.height) == is_true
    assert faults(net) == (set() if is_true else {"bad-block"})


async def test_the_certificate_of_another_header_does_not_commit_a_built_block(net, autojump_clock):
    """As when this node's application has run the block differently from the others'."""
    header = await leave_node_0_short_of_votes(net)
    other = header._replace(writes_hash=bytes(32))
    await show_node_0(net, other, [net.homes[node].key for node in (1, 2, 3)])
    assert net.height(0) == header.height - 1


async def test_one_peer_that_claims_later_blocks_does_not_stop_proposals(net, autojump_clock):
    net.faulty, net.filters[FAULTY] = {FAULTY}, lambda target, frame: []
    for node in HONEST:
        net.inject(FAULTY, node, frames.Committed(net.height(node) + 1000))
    await net.commit(0)


class Batch:
    """A valid batch of node 3, after the inline one that opens its stream."""

    def __init__(self, net):
        self.lane = Lane(net)
        self.lane.inline()
        self.data = pack_batch([net.author.put("key", bytes(5000)).raw])
        suite = ValidatorContext.of_founder(net.homes[FAULTY]).lane_suite
        self.encoded = suite.encode(net.genesis.committee, self.data)

    def label(self, height, size):
        return Label(FAULTY, 1, 1, height, size, self.encoded.commitment)


async def vouchers(net, label):
    await trio.sleep(3)
    return {i for i in HONEST if any(v.label == label for v in said(net, Vouch, i, FAULTY))}


@pytest.mark.parametrize("heights_ahead", [0, 1000])
async def test_nobody_vouches_for_a_postdated_batch(net, heights_ahead, autojump_clock):
    """It would expire that much later, and hold its place on every disk until then."""
    batch = Batch(net)
    label = batch.label(net.height(0) + heights_ahead, len(batch.data))
    batch.lane.tell(Whole(label, batch.data))
    assert bool(await vouchers(net, label)) == (heights_ahead == 0)


@pytest.mark.parametrize(
    ("excess", "named"),
    [(-1, {"wrong-value"}), (0, set()), (1, {"oversized"})],
    ids=["smaller", "true", "larger"],
)
async def test_nobody_vouches_for_shards_of_another_size_than_the_label_says(
    net, excess, named, autojump_clock
):
    batch = Batch(net)
    label = batch.label(net.height(0), len(batch.data) - excess)
    batch.lane.tell(Offer(label, again=False))
    for node in HONEST:
        shard = batch.encoded.shard(node)
        batch.lane.tell(Piece(label, Relayed(node, shard.data, shard.witness)), to=[node])
    assert bool(await vouchers(net, label)) == (excess == 0)
    assert faults(net) == named

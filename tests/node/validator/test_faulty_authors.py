"""Whatever one validator does with its lane, it cannot stop, slow or fill the others."""

import time
from itertools import pairwise

import pytest
import trio

from bbext_chain.extension.relay import Missing, Relayed
from bbext_chain.lanes import order
from bbext_chain.lanes.entries import Label
from bbext_chain.lanes.messages import Ask, Offer, Piece, Pull, Ready, Vouch, Whole
from bbext_chain.ledger.admission import TAIL_BYTES
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.transaction import Kind, Transaction
from bbext_node import frames, tuning
from bbext_node.validator.context import ValidatorContext
from tests.node.lanes import FAULTY, HONEST, Lane, administer, faults, said, writer


@pytest.fixture
def engine():
    return "fast"


def sent_bytes(net, source, target=None):
    return sum(len(frame.data) for frame in net.frames(frames.Lane, source, target))


async def test_committed_transactions_sent_again_are_named_and_never_verified(
    net, monkeypatch, autojump_clock
):
    old = [net.author.put("k", b"") for _ in range(200)]
    await net.nodes[0].chain.accept(old)
    net.acknowledged += [tx.id for tx in old]
    await net.settle()
    height, lane, verified = net.height(0), Lane(net), []
    monkeypatch.setattr(Transaction, "is_signed", lambda tx: verified.append(tx) or True)
    for _ in range(8):
        lane.send(old)
    lane.send(old * 40)
    await trio.sleep(10)
    assert faults(net) >= {"stale-transaction"}
    assert (verified, said(net, Vouch, target=FAULTY), net.height(0)) == ([], [], height)


async def test_a_forged_transaction_gets_no_vouch(net, autojump_clock):
    raw = net.author.put("k", bytes(5000)).raw
    Lane(net).send([Transaction(raw[:-64] + bytes(64))])
    await trio.sleep(1)
    assert (faults(net), said(net, Vouch)) == ({"invalid-transaction"}, [])


async def test_a_revoked_key_stores_a_bounded_tail(net, autojump_clock):
    author, lane = await writer(net), Lane(net)
    await administer(net, author, Kind.REVOKE)
    for _ in range(8):
        label = lane.send([author.put("k", bytes(TAIL_BYTES // 3))])
        lane.tell(Ready(await lane.certify(label)))
        await net.commit(0)
    store = net.nodes[0].chain.store
    codes = [entry.result.code for entry in store.entries(0, store.transaction_count)]
    assert codes.count("no-access") == 3


async def test_entries_with_nothing_new_make_no_block(net, autojump_clock):
    committed = await net.submit(0)
    await net.settle()
    height = net.height(0)
    for stream in range(1, 20):
        lane = Lane(net, stream)
        lane.tell(Offer(Label(FAULTY, stream, 1, 0, 8 * MIB, bytes(32)), again=False))
        lane.inline()
        lane.inline([committed])
        await trio.sleep(60)
    assert (net.height(0), faults(net)) == (height, {"stale-transaction"})


async def test_a_validator_that_calls_for_empty_blocks_gets_one_a_second(net, autojump_clock):
    net.faulty = {FAULTY}
    net.nodes[FAULTY].validator.lanes.has_work = lambda: True
    net.nodes[FAULTY].validator.replica.wake()
    await trio.sleep(10)
    assert 3 < net.height(0) <= 1 + 10
    assert await net.commit(0) < 0.5


async def test_an_entry_shown_to_one_node_does_not_backdate_a_later_block(net, autojump_clock):
    lone = net.author.put("lone", b"")
    Lane(net).inline([lone], to=[0])
    await trio.sleep(3600)
    assert net.nodes[1].chain.store.committed([lone.id])
    now = time.time_ns() // 1000
    await net.commit(1)
    assert net.nodes[1].chain.tip.time >= now


async def test_a_hoarded_certificate_expires_with_its_batch(net, monkeypatch, autojump_clock):
    monkeypatch.setattr(order, "EXPIRY_HEIGHTS", 4)
    lane = Lane(net)
    entry = await lane.certify(lane.send([net.author.put("k", bytes(5000))], to=(0, 1)))
    await net.grow(4)
    await net.settle()
    assert not any(entry.label in net.nodes[i].validator.lanes.batch_store for i in HONEST)
    machine = net.nodes[FAULTY].validator.lanes.machine
    machine.proposal = lambda *_: [entry]
    await net.grow(4)


async def test_a_false_message_earns_a_spell_of_not_being_heard(net, autojump_clock):
    lane = Lane(net)
    for _ in range(200):
        lane.tell(Whole(Label(FAULTY, 1, 1, 0, 1, bytes(32)), b"x"), to=[0])
        await trio.sleep(0.05)
    assert 0 < net.nodes[0].peers[FAULTY].faults.total() <= 10 / tuning.MUTED_SECONDS


async def test_a_greedy_peer_gets_a_small_share_of_a_busy_author(net, nursery, autojump_clock):
    lane, heard = Lane(net), net.nodes[FAULTY].validator.lanes.on_frame
    net.uplinks[0] = 5 * MIB

    def ask_for_everything(peer, frame):
        heard(peer, frame)
        for offer in said(net, Offer, 0, FAULTY)[-1:]:
            lane.tell(Pull(offer.label), to=[0])
        for ready in said(net, Ready, 0, FAULTY)[-1:]:
            lane.tell(Ask(ready.entry), to=[0])
            lane.tell(Piece(ready.entry.label, Missing(b"\0")), to=[0])

    net.nodes[FAULTY].validator.lanes.on_frame = ask_for_everything
    for _ in range(24):
        await net.submit(0, size=MIB - 1000)
    await net.settle()
    assert sent_bytes(net, 0, FAULTY) - sent_bytes(net, 0, 1) < 10 * MIB


async def test_a_node_with_a_backlog_relays_only_a_fair_share(net, autojump_clock):
    encoded = ValidatorContext.of_founder(net.homes[FAULTY]).lane_suite.encode(
        net.genesis.committee, bytes(4 * MIB)
    )
    shard, lane = encoded.shard(0), Lane(net)
    net.uplinks[0] = MIB
    for _ in range(8):
        await net.submit(0, size=MIB - 1000)
    await trio.sleep(0.1)
    for number in range(1, 9):
        label = Label(FAULTY, 1, number, 0, 4 * MIB, encoded.commitment)
        lane.tell(Piece(label, Relayed(0, shard.data, shard.witness)), to=[0])
    await trio.sleep(0.1)
    assert [piece.label.author for piece in said(net, Piece, 0, 1)].count(FAULTY) == 2


async def test_a_transaction_that_no_block_reaches_calls_for_none(net, autojump_clock):
    height, endless = net.height(0), Lane(net, stream=1)
    for _ in range(70):
        endless.inline()
    Lane(net, stream=2).inline([net.author.put("bait", b"")])
    await trio.sleep(200)
    assert net.height(0) == height


async def test_a_bait_that_is_always_passed_over_gets_one_empty_block_a_second(net, autojump_clock):
    """One node is shown a transaction, and the others an empty batch in its place."""
    bait, started = net.author.put("bait", b""), trio.current_time()
    for stream in range(1, 11):
        height = net.height(0) + 1
        victim = next(i for i in HONEST if i not in (height % 4, (height + 1) % 4))
        Lane(net, stream).inline([bait], to=[victim])
        Lane(net, stream).inline(to=[i for i in net.members if i != victim][:-1])
        for node in HONEST:
            net.inject(FAULTY, node, frames.Entered(height, b""))
        with trio.move_on_after(tuning.FOLLOW_SECONDS + 0.5):
            while min(map(net.height, HONEST)) < height:
                await trio.sleep(0.05)
    seconds = trio.current_time() - started
    assert (
        tuning.EMPTY_BLOCKS_AT_ONCE < net.height(0) - 1 <= tuning.EMPTY_BLOCKS_AT_ONCE + 2 + seconds
    )


async def test_a_relay_that_starves_one_node_holds_up_no_block_for_long(net, autojump_clock):
    def starve(target, frame):
        withheld = frames.Vote | frames.Committed | frames.Blocks | frames.CompactBlocks
        is_shard = isinstance(frame, frames.Lane) and len(frame.data) > 10_000
        return [] if isinstance(frame, withheld) or (is_shard and target == 1) else [frame]

    net.faulty, net.filters[FAULTY], net.uplinks[0] = {FAULTY}, starve, 5 * MIB
    times = []
    net.nodes[0].chain.on_commit.append(lambda _: times.append(trio.current_time()))
    for _ in range(30):
        await net.submit(0, size=MIB - 1000)
    await net.settle()
    assert max(later - earlier for earlier, later in pairwise(times)) < 4

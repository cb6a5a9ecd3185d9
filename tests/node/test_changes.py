"""Validators that change, on whole nodes."""

import shutil
import socket

import pytest
import trio

from bbext_chain import NOTHING
from bbext_chain.crypto import dealing
from bbext_chain.lanes import entries
from bbext_chain.ledger import council
from bbext_chain.ledger.transaction import Rejected
from bbext_lab.chaos.traitor.trait import flip_last
from bbext_lab.memory_changes import approve_change, enrol, validators
from bbext_node import frames
from bbext_node.errors import NodeError
from bbext_node.home.folder import DATA, REMOVED
from bbext_tools.audit import audit
from bbext_tools.cluster import free_base_port
from bbext_tools.devnet import prepare_devnet
from tests.chain.test_devnet import devnet


@pytest.fixture
async def net(make_network):
    network = make_network()
    await network.start()
    await network.commit(0)
    return network


async def change(net, through, add=0, remove=(), within=30):
    """Returns the newcomers once the change has taken effect and the leavers have stopped."""
    before, newcomers = net.nodes[through].chain, [enrol(net) for _ in range(add)]
    number, leavers = before.epochs.current.number, set(remove) & set(net.nodes)
    if newcomers:
        await net.start(*newcomers)
    await approve_change(net, through, newcomers, remove)
    await net.until(lambda: before.epochs.history.newest.number > number, within)
    await net.until(lambda: leavers <= net.removed and leavers.isdisjoint(net.nodes), within)
    await net.until(lambda: all(net.nodes[node].me is not None for node in newcomers), within)
    return newcomers


async def needs_all_of(net, *nodes):
    """Stop t others, so that each of `nodes` must vote for a block to commit."""
    await net.settle()
    spare = [node for node in validators(net, nodes[0]) if node not in nodes]
    await net.kill(*spare[: net.nodes[nodes[0]].chain.epochs.current.committee.t])
    await net.commit(nodes[0], size=300_000)


async def test_a_chain_grows_to_seven_and_shrinks_back_under_load(make_network, autojump_clock):
    net = make_network(accumulator="bilinear")
    await net.start()
    load = net.load(0, pause=0.5, size=6000)
    added = await change(net, 0, add=3)
    assert validators(net, 0) == [0, 1, 2, 3, *added]
    await net.commit(added[2], size=300_000)
    await change(net, 0, remove=[1, 2, added[0]])
    assert validators(net, 0) == [0, 3, *added[1:]]
    load.cancel()
    await needs_all_of(net, 0, *added[1:])
    assert audit(net.folder(added[2])).height == net.height(added[2])


async def test_a_dead_validator_is_replaced_and_learns_of_it_later(net, autojump_clock):
    net.isolate(2)
    stranded = await net.submit(2, size=50_000)
    await net.kill(2)
    net.heal()
    (newcomer,) = await change(net, 0, add=1, remove=[2])
    assert validators(net, 0) == [0, 1, newcomer, 3]
    await net.grow(3)
    assert not net.nodes[0].chain.store.committed([stranded.id])
    net.forget_frames()
    await net.start(2)
    await net.until(lambda: 2 in net.removed)
    told = {type(frame) for _, _, to, frame in net.sent if to == 2}
    assert told == {frames.Hello, frames.Changes, frames.ForwardAck}
    await needs_all_of(net, newcomer)


async def test_all_validators_are_replaced_at_once_and_nothing_is_lost(net, autojump_clock):
    async def write(node):
        with pytest.raises(Rejected, match="one no more"):
            while True:
                await net.submit(node, size=20_000)
                await trio.sleep(0.01)

    async with trio.open_nursery() as nursery:
        for node in (1, 2):
            nursery.start_soon(write, node)
        added = await change(net, 0, add=4, remove=[0, 1, 2, 3])
    await needs_all_of(net, added[0])
    assert validators(net, added[0]) == added


async def strand(net):
    """Node 3 gets a batch signed by everyone, and dies before it makes an entry of that."""
    net.nodes[3].validator.lanes.machine.author.on_vouch = lambda *_: NOTHING
    tx = await net.submit(3, size=50_000)
    await net.until(lambda: all(net.nodes[i].validator.lanes.batch_store.labels for i in range(3)))
    await net.kill(3)
    return tx


async def test_a_batch_that_a_dead_leaver_had_certified_still_commits(net, autojump_clock):
    tx = await strand(net)
    await change(net, 0, add=1, remove=[3])
    assert not net.nodes[0].chain.store.committed([tx.id])
    await net.kill(0, 1, 2)
    await net.start(0, 1, 2)
    await net.settle()


async def test_a_dead_leavers_batch_commits_though_all_its_holders_leave_too(net, autojump_clock):
    await strand(net)
    (first,) = await change(net, 0, add=1, remove=[3])
    await change(net, first, remove=[0, 1, 2])
    await net.settle()


async def test_a_batch_behind_a_gap_is_left_to_an_author_that_stays(net, autojump_clock):
    net.filters[3] = lambda _, frame: []
    await net.submit(3, size=50_000)
    await net.until(lambda: net.nodes[3].validator.lanes.batch_store.labels)
    net.filters[3] = lambda _, frame: [frame] * isinstance(frame, frames.Lane)
    await strand(net)
    del net.filters[3]
    await change(net, 0)
    await trio.sleep(40)
    await net.start(3)
    await net.settle()


async def test_a_wiped_founder_does_not_go_on_alone_where_it_once_was_alone(
    make_network, autojump_clock
):
    net = make_network(nodes=1)
    await net.start()
    await change(net, 0, add=3)
    await net.settle()
    await net.wipe(0)
    net.isolate(0)
    await net.start(0)
    await net.submit(0)
    await trio.sleep(5)
    assert net.height(0) == 0
    net.heal()
    await net.settle()


async def test_a_newcomer_signs_its_part_once_while_the_chain_stands_still(net, autojump_clock):
    await net.start(newcomer := enrol(net))
    await approve_change(net, 0, [newcomer])
    await net.kill(2, 3)
    await trio.sleep(35)
    parcels = net.frames(frames.Forward, source=newcomer)
    assert len(parcels) > 2
    assert len({raw for parcel in parcels for raw in parcel.transactions}) == 1


async def test_a_node_that_slept_while_all_the_others_changed_finds_them(net, autojump_clock):
    await net.kill(3)
    (first,) = await change(net, 1, add=1, remove=[0])
    (second,) = await change(net, first, add=1, remove=[1])
    await change(net, first, add=1, remove=[2])
    await net.start(3)
    await needs_all_of(net, 3, second)
    assert net.nodes[3].chain.epochs.current.number == 3


async def test_a_wiped_newcomer_gets_its_share_of_the_coin_back(make_network, autojump_clock):
    net = make_network(engine="leader")
    await net.start()
    (newcomer,) = await change(net, 0, add=1, remove=[1])
    share = net.nodes[newcomer].validator.lanes.machine.context.keys.coin_share
    await net.settle()
    await net.wipe(newcomer)
    await net.start(newcomer)
    await net.commit(0)
    await needs_all_of(net, newcomer)
    assert share is not None
    assert net.nodes[newcomer].validator.lanes.machine.context.keys.coin_share == share


async def test_a_newcomer_that_never_starts_stalls_only_its_own_proposal(net, autojump_clock):
    chain = net.nodes[0].chain
    await approve_change(net, 0, [enrol(net)])
    await net.until(lambda: len(council.dkg_session(chain.store).acknowledged) == 4)
    await net.grow(2)
    assert chain.epochs.current.number == 0
    (newcomer,) = await change(net, 0, add=1)
    assert validators(net, 0) == [0, 1, 2, 3, newcomer]


async def test_a_newcomer_takes_no_writes_before_its_time(net, autojump_clock):
    await net.start(newcomer := enrol(net))
    with pytest.raises(Rejected, match="not one yet"):
        await net.submit(newcomer)
    await trio.sleep(5)
    assert net.height(newcomer) == 0


def cheat(monkeypatch, dealer, victim):
    """`dealer` seals the share of `victim` to a wrong key."""
    honest = dealing.make_dealing

    def make_dealing(context, key, recipients, t, entropy, **options):
        if key.public == dealer:
            recipients = [dealer if other == victim else other for other in recipients]
        return honest(context, key, recipients, t, entropy, **options)

    monkeypatch.setattr(dealing, "make_dealing", make_dealing)


async def test_a_dealer_that_cheats_a_newcomer_is_passed_over(net, monkeypatch, autojump_clock):
    newcomer, chain = enrol(net), net.nodes[0].chain
    cheat(monkeypatch, net.homes[1].key.public, net.homes[newcomer].key.public)
    await net.kill(3)
    await approve_change(net, 0, [newcomer], [3])
    await net.until(lambda: 1 in council.dkg_session(chain.store).dealers)
    await net.start(newcomer)
    await net.until(lambda: chain.epochs.current.number)
    assert sorted(council.keys(chain.store).dealings) == [0, 2]


async def test_a_sleeper_that_was_cheated_votes_without_a_share(
    make_network, monkeypatch, autojump_clock, caplog
):
    net = make_network(engine="acs")
    await net.start(0, 1, 2)
    for dealer in (0, 1):
        cheat(monkeypatch, net.homes[dealer].key.public, net.homes[3].key.public)
    await change(net, 0)
    await net.start(3)
    await needs_all_of(net, 3)
    await net.grow(4, node=3)
    assert net.nodes[3].validator.lanes.machine.context.keys.coin_share is None
    assert "has no share of the coin" in caplog.text


async def test_a_backup_from_before_a_change_catches_up_across_it(net, autojump_clock, tmp_path):
    await net.settle()
    await net.kill(1)
    shutil.copytree(net.folder(1) / DATA, tmp_path / "old")
    await net.start(1)
    await change(net, 0, add=1, remove=[2])
    await net.wipe(1)
    shutil.copytree(tmp_path / "old", net.folder(1) / DATA)
    shutil.rmtree(net.folder(1) / DATA / "journal")
    await net.start(1)
    await net.commit(0)
    await needs_all_of(net, 1)


async def test_a_lane_message_of_the_last_set_is_ignored_and_blames_nobody(net, autojump_clock):
    await net.commit(1, size=50_000)
    old = net.frames(frames.Lane, source=1, target=0)
    await change(net, 0)
    await net.settle()
    for frame in old:
        net.inject(1, 0, frame)
    await net.commit(1)
    assert not net.nodes[0].peers[1].faults


async def test_an_entry_of_the_last_set_is_not_valid_under_the_next(net, autojump_clock):
    await net.commit(1, size=50_000)
    await net.settle()
    chain = net.nodes[0].chain
    entry, before = (
        net.nodes[0]._server.recent_entries[chain.tip.height][-1],
        net.nodes[0].validator.lanes.machine.context,
    )
    await change(net, 0)
    await net.settle()
    assert entries.is_valid(before, entry)
    assert not entries.is_valid(net.nodes[0].validator.lanes.machine.context, entry)


async def test_a_removed_validator_is_served_no_block(net, autojump_clock):
    await net.kill(3)
    await change(net, 0, add=1, remove=[3])
    net.faulty.add(3)
    net.filters[3] = lambda _, frame: [frames.Fetch(1, 0), frames.FetchCompact(1)]
    net.forget_frames()
    await net.start(3)
    await net.grow(2)
    assert net.frames(frames.Fetch, source=3)
    assert {type(frame) for _, _, to, frame in net.sent if to == 3} == {frames.Hello}


async def test_a_removed_validator_that_hands_in_a_forgery_is_shut_out(net, autojump_clock):
    forged = flip_last(net.author.put("k", b"v").raw)
    await net.kill(3)
    await change(net, 0, add=1, remove=[3])
    net.faulty.add(3)
    net.filters[3] = lambda _, frame: [frames.Forward(0, [forged])]
    await net.start(3)
    await net.until(lambda: net.nodes[0].directory.peers[3].faults)
    net.inject(3, 0, frames.Committed(1))
    await net.until(lambda: (3, 0) not in net.wires)
    assert len(net.nodes[0].chain.mempool) == 0


async def test_a_devnet_resumes_with_the_founders_that_are_left(make_network, autojump_clock):
    net = make_network(nodes=2, base_port=(port := free_base_port(4)))
    await net.start()
    await change(net, 0, add=3, remove=[1])
    await net.kill(*net.nodes)
    (net.folder(1) / REMOVED).touch()
    # The leaver's successor has taken over its port.
    with socket.create_server(("127.0.0.1", port + 2)), devnet("--home", net.home) as resumed:
        assert len(resumed.pids) == 1
        assert "node 1  is no longer a validator" in resumed.opening
        assert "Start each newcomer" in resumed.opening
        assert "tolerates no fault" not in resumed.opening
    (net.folder(0) / REMOVED).touch()
    with pytest.raises(NodeError, match=r"every founder .* has been removed"):
        prepare_devnet(net.home, {})

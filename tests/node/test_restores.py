"""Parts of a node's folder from another time, node or chain never make it sign twice."""

import shutil

import pytest
import trio

from bbext_node import frames
from bbext_node.errors import NodeError, OutdatedJournal
from bbext_node.home.folder import BODIES, DATA, DATABASE, JOURNAL, LAST_VOTES
from bbext_node.node import open_node
from bbext_storage import log
from bbext_storage.errors import Damaged
from bbext_storage.folder import SET_ASIDE
from bbext_tools.audit import audit

WAL = f"{DATABASE}-wal"
slow = pytest.mark.slow


@pytest.fixture
def engine(monkeypatch):
    monkeypatch.setattr(log, "SEGMENT_BYTES", 30_000)
    return "fast"


def copy_of(net, node):
    return shutil.copytree(net.folder(node), net.home.parent / f"copy{node}")


def restore(copy, folder, *names):
    for name in names:
        if (folder / name).is_dir():
            shutil.rmtree(folder / name)
            shutil.copytree(copy / name, folder / name)
        else:
            shutil.copy(copy / name, folder / name)


async def vote_unheard(net):
    """Node 3 speaks in the next height and stops. Its frames are on the way, and none has come."""
    for peer in range(3):
        net.set_latency(peer, 3, 50)
    await net.submit(3)
    net.acknowledged.pop()
    await net.until(lambda: net.frames(frames.Packet, source=3)[-1].height > net.height(3), 40)
    # Its disk has had the time to write everything.
    net.disks.settle(net.folder(3))
    await net.kill(3)
    for peer in range(3):
        net.set_latency(peer, 3, net.latency)


@pytest.mark.parametrize("whose", [3, pytest.param(2, marks=slow)], ids=["older", "foreign"])
async def test_a_height_that_only_the_lost_journal_knew_is_sat_out(net, whose, autojump_clock):
    copy = copy_of(net, whose)
    await vote_unheard(net)
    restore(copy, net.folder(3), JOURNAL)
    kept = {path.name: path.read_bytes() for path in (copy / JOURNAL).iterdir()}
    net.sent.clear()
    await net.start(3)
    await trio.sleep(2)
    await net.commit(0)
    assert 2 not in {frame.height for frame in net.frames(frames.Packet | frames.Vote, source=3)}
    assert kept == {p.name: p.read_bytes() for p in (net.folder(3) / JOURNAL / SET_ASIDE).iterdir()}
    await net.kill(0)
    await net.commit(3)


async def test_a_whole_old_folder_is_found_out_by_a_peers_proof(net, autojump_clock):
    copy = copy_of(net, 3)
    await net.grow(2)
    await net.kill(3)
    restore(copy, net.folder(3), DATA, LAST_VOTES[0])
    await net.start(3)
    await net.until(lambda: 3 in net.failures)
    await net.stopped(3)
    assert isinstance(net.failures.pop(3), OutdatedJournal)
    await net.start(3)
    await net.settle()
    await net.kill(0)
    await net.commit(3)


@slow
@pytest.mark.parametrize("whose", [3, 2], ids=["older", "foreign"])
@pytest.mark.parametrize(
    "names", [(DATABASE, WAL), (BODIES,), (JOURNAL,), (DATABASE, WAL, BODIES)], ids="+".join
)
async def test_a_node_goes_on_with_some_parts_of_a_copy(net, whose, names, autojump_clock):
    await net.grow(3, size=20_000)
    await net.settle()
    copy = copy_of(net, whose)
    await net.grow(3, size=20_000)
    await net.settle()
    await net.kill(3)
    restore(copy, net.folder(3), *names)
    await net.start(3)
    await net.settle()
    chain = net.nodes[3].chain
    with trio.fail_after(60):
        await chain.damage.outwait(lambda: chain.store.raws(0, 7))
    await net.kill(0)
    await net.commit(3, size=20_000)
    await net.kill(3)
    assert audit(net.folder(3)).transactions == 8


async def test_an_old_wal_does_not_set_back_a_newer_database(make_network, autojump_clock):
    net = make_network(nodes=1)
    await net.start()
    await net.grow(1)
    net.nodes[0].chain.store.database.run("PRAGMA wal_checkpoint(TRUNCATE)")
    await net.grow(1)
    copy = copy_of(net, 0)
    await net.grow(2)
    net.nodes[0].chain.store.database.run("PRAGMA wal_checkpoint(TRUNCATE)")
    await net.grow(1)
    newer = shutil.copytree(net.folder(0), net.home.parent / "newer")
    await net.kill(0)
    with open_node(net.homes[0]):
        pass
    restore(copy, net.folder(0), WAL)
    with open_node(net.homes[0]) as node:
        assert node.chain.tip.height == 5
    assert (net.folder(0) / DATA / SET_ASIDE / "chain.db-wal").read_bytes() == (
        copy / WAL
    ).read_bytes()

    restore(copy, net.folder(0), DATABASE)
    restore(newer, net.folder(0), WAL)
    with pytest.raises(Damaged, match="does not belong to"), open_node(net.homes[0]):
        pass
    assert (net.folder(0) / DATABASE).read_bytes() == (copy / DATABASE).read_bytes()


async def test_a_lone_validator_does_not_make_other_blocks(make_network, autojump_clock):
    net = make_network(nodes=1)
    await net.start()
    await net.grow(3)
    net.disks.settle(folder := net.folder(0))
    await net.kill(0)
    (folder / DATABASE).unlink()
    with pytest.raises(NodeError, match=f"has made block 2; .* remove .*{JOURNAL} to give up"):
        await net.start()
    shutil.rmtree(folder / DATA)
    with pytest.raises(NodeError, match=r"remove .*last-vote to give up"):
        await net.start()
    (folder / LAST_VOTES[0]).unlink()
    net.forget_frames()
    await net.start()
    await net.commit(0)

"""A node whose storage fails stops before it acknowledges or signs anything more."""

import errno
import os
import sqlite3
from contextlib import closing

import pytest

from bbext_chain.ledger.execution import Diverged
from bbext_node import frames
from bbext_node.home.folder import DATABASE, JOURNAL
from bbext_node.node import open_node
from bbext_storage.errors import Damaged, StorageError

BODIES = "data/bodies"


@pytest.fixture
def engine():
    return "acs"


def fill_disk(patch, folder):
    """Writes to logs under `folder` get half way."""
    write = os.writev

    def writev(file, parts):
        if not os.readlink(f"/proc/self/fd/{file}").startswith(str(folder)):
            return write(file, parts)
        write(file, parts[: len(parts) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    patch.setattr(os, "writev", writev)


async def test_a_full_journal_stops_the_node_before_it_votes(net, monkeypatch, autojump_clock):
    with monkeypatch.context() as patch:
        fill_disk(patch, net.folder(3) / JOURNAL)
        await net.commit(0)
        await net.stopped(3)
    assert "the disk is full" in str(net.failures.pop(3))
    assert {frame.height for frame in net.frames(frames.Packet | frames.Vote, source=3)} == {1}
    await net.start(3)
    await net.settle()


async def test_a_full_mempool_log_acknowledges_nothing_more(net, monkeypatch, autojump_clock):
    chain, tx = net.nodes[3].chain, net.author.put("key", b"value")
    with monkeypatch.context() as patch:
        fill_disk(patch, net.folder(3) / BODIES)
        with pytest.raises(StorageError, match="the disk is full"):
            await chain.accept([tx])
    with pytest.raises(StorageError, match="the disk is full"):
        await chain.accept([tx])
    await net.commit(0)
    await net.stopped(3)
    assert "the disk is full" in str(net.failures.pop(3))


async def test_a_full_database_stops_the_node_and_announces_no_block(net, autojump_clock):
    chain = net.nodes[3].chain
    chain.store.database.run("PRAGMA max_page_count = 1")
    for _ in range(20):
        await net.submit(0, size=3000)
    await net.until(lambda: 3 in net.failures)
    await net.stopped(3)
    assert "the disk is full" in str(net.failures.pop(3))
    assert net.frames(frames.Committed, source=3)[-1].height == chain.tip.height
    assert chain.tip.height < net.height(0)
    await net.start(3)
    await net.settle()


async def test_a_database_damaged_while_the_node_runs_stops_it_before_it_signs(net, autojump_clock):
    with closing(sqlite3.connect(net.folder(3) / DATABASE)) as database:
        database.execute("DROP TABLE transactions")
    await net.commit(0)
    await net.stopped(3)
    assert isinstance(net.failures.pop(3), Damaged)
    assert {vote.height for vote in net.frames(frames.Vote, source=3)} == {1}


async def test_a_node_whose_state_gives_other_results_stops(net, autojump_clock):
    await net.kill(3)
    with closing(sqlite3.connect(net.folder(3) / DATABASE)) as database, database:
        database.execute("INSERT INTO access VALUES (?, 0)", [net.author.key.public])
    net.faulty = {3}
    await net.start(3)
    await net.commit(0)
    await net.stopped(3)
    assert isinstance(net.failures.pop(3), Diverged)


@pytest.mark.parametrize("log", [JOURNAL, BODIES])
async def test_a_node_does_not_start_on_a_damaged_log(net, log, autojump_clock):
    await net.grow(2, node=3)
    await net.kill(3)
    (path,) = (net.folder(3) / log).glob("*.log")
    with path.open("r+b") as file:
        file.seek(25)
        file.write(b"damage")
    with pytest.raises(Damaged, match=f"{log}/.*log is damaged"), open_node(net.homes[3]):
        pass

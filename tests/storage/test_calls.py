"""An application's `query`, `info` and `check` cannot stall or end the node."""

import logging
import os
import queue
import socket
import sqlite3
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace

import pytest
import trio

from bbext_chain.ledger.kv import KeyValueStore
from bbext_chain.ledger.transaction import Rejected
from bbext_node.chain import calls, worker
from bbext_node.chain.commit import Built, CertifiedBlock, store_block
from bbext_node.chain.handles import handle_used_by
from bbext_node.chain.reads import ReadQueue
from bbext_node.chain.worker import ApplicationFailed
from bbext_node.home.folder import NodeHome
from bbext_node.node import open_node
from bbext_storage.errors import StorageError
from bbext_storage.folder import exclusive
from tests.harness import Author
from tests.storage.rig import certificate


def throw(error):
    raise error


FAILURES = {
    "exit": lambda _: sys.exit(3),
    "interrupt": lambda _: throw(KeyboardInterrupt()),
    "storage": lambda _: throw(StorageError("not the node's")),
    "crash": lambda _: os._exit(1),
    "bad key": lambda state: state.get(["key"]),
    "surrogate": lambda state: state.get("\ud800"),
    "bad range": lambda state: list(state.range(stop="\ud800")),
    "not bytes": lambda _: 7,
}


class Moody(KeyValueStore):
    """Keeps its height in an object that only the thread that made it may use."""

    def __init__(self, genesis, folder):
        super().__init__(genesis)
        self.entered, self.release = folder / "entered", folder / "release"
        self.memory = sqlite3.connect(":memory:")

    def commit(self, height):
        self.memory.execute(f"PRAGMA user_version = {height}")

    def height(self):
        return self.memory.execute("PRAGMA user_version").fetchone()[0]

    def burn(self):
        self.entered.touch()
        while not self.release.exists():
            pass

    def check(self, transaction):
        if transaction.payload == b"slow":
            self.burn()
        FAILURES.get(transaction.payload.decode("latin-1"), id)(None)
        super().check(transaction)

    def query(self, path, state):
        if path in FAILURES:
            return FAILURES[path](state)
        before = super().query("key0", state)
        if path == "slow":
            self.burn()
        assert next(state.range(prefix="key")) == ("key0", state.get("key0"))
        return b"%b, %b, %d" % (before, state.get("key0"), self.height())

    def info(self):
        if self.height() == 6:
            self.burn()
        return {"height": str(self.height())} if self.height() < 7 else sys.exit()


@contextmanager
def moody_chain(folder):
    home = NodeHome.load(folder)
    home = replace(home, application=Moody(home.genesis, folder))
    with open_node(home) as node:
        chain = node.chain

        def commit(value=b""):
            block = chain.ledger.execute(chain.tip, 0, [Author(folder.parent).put("key0", value)])
            store_block(chain, CertifiedBlock(Built(block, {}, None), certificate(home, block)))

        try:
            yield chain, commit
        finally:
            home.application.release.touch()


async def entered(chain):
    while not chain.application.entered.exists():
        await trio.sleep(0.005)


async def test_blocks_commit_beside_a_query_which_sees_one_height(folder):
    async def ask():
        assert await chain.calls.query("slow") == b"old, old, 5"

    with moody_chain(folder) as (chain, commit):
        commit(b"old")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(ask)
            await entered(chain)
            commit(b"new")
            assert chain.store.database.run("PRAGMA wal_checkpoint(TRUNCATE)")[0][0] == 0
            assert await chain.calls.query("quick") == b"new, new, 6"
            chain.application.release.touch()
        commit(b"newer")
        assert await chain.calls.query("quick") == b"newer, newer, 7"


async def test_a_slow_check_holds_up_no_other_transaction(folder):
    author = Author(folder.parent)

    async def submit():
        with pytest.raises(Rejected, match="not a list of writes"):
            await chain.accept([author.sign(b"slow")])

    with moody_chain(folder) as (chain, commit):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(submit)
            await entered(chain)
            await chain.accept([author.put("key", b"value")])
            commit()
            chain.application.release.touch()
        assert len(chain.mempool) == 1


async def test_any_failure_ends_only_its_own_call(folder):
    with moody_chain(folder) as (chain, _):
        for name in FAILURES:
            with pytest.raises(ApplicationFailed, match="the application's query"):
                await chain.calls.query(name)
        for name in (b"exit", b"storage", b"crash"):
            with pytest.raises(ApplicationFailed, match="the application's check"):
                await chain.accept([Author(folder.parent).sign(name)])
        assert not len(chain.mempool)
        assert await chain.calls.query("quick") == b"value 0, value 0, 0"


async def test_an_endless_query_is_ended(folder, monkeypatch):
    monkeypatch.setattr(worker, "CALL_SECONDS", 0.05)
    with moody_chain(folder) as (chain, _), pytest.raises(ApplicationFailed, match="took over"):
        await chain.calls.query("slow")


async def test_info_that_hangs_or_fails_leaves_the_last_answer(folder, monkeypatch, caplog):
    with moody_chain(folder) as (chain, commit):
        for seconds in (60, 0.05, 60):
            monkeypatch.setattr(calls, "INFO_SECONDS", seconds)
            commit()
            assert await chain.calls.info() == {"height": "5"}
    assert len(caplog.records) == 1


async def test_a_worker_holds_no_connection_and_no_lock_of_the_node(folder):
    near, far = socket.socketpair()
    with moody_chain(folder) as (chain, _):
        await chain.calls.query("quick")
    near.close()
    with closing(far), exclusive(folder):
        assert far.recv(1, socket.MSG_DONTWAIT) == b""


class Connected(KeyValueStore):
    """As one of the first release might be: `query` has a pool, and `check` a socket."""

    def __init__(self, genesis):
        super().__init__(genesis)
        self.pool = ThreadPoolExecutor(1)
        self.near, self.far = socket.socketpair()
        self.pool.submit(int).result()

    def echo(self, data):
        self.near.sendall(data)
        return self.far.recv(len(data))

    def check(self, transaction):
        if self.echo(transaction.id) != transaction.id or transaction.payload == b"no":
            raise Rejected("no", "it says no")

    def query(self, path, state):
        return self.pool.submit(bytes.upper, state.get(path)).result(10)

    def info(self):
        return {"process": str(os.getpid())}


async def test_a_method_that_uses_a_pool_or_a_socket_runs_in_the_node(folder):
    home, author = NodeHome.load(folder), Author(folder.parent)
    app = Connected(home.genesis)
    with app.pool, app.near, app.far, open_node(replace(home, application=app)) as node:
        for _ in range(2):
            assert await node.chain.calls.query("key0") == b"VALUE 0"
            await node.chain.calls.check([author.sign(b"yes")])
            with pytest.raises(Rejected, match="it says no"):
                await node.chain.calls.check([author.sign(b"yes"), author.sign(b"no")])
            with pytest.raises(ApplicationFailed, match="TypeError"):
                await node.chain.calls.query("absent")
        assert await node.chain.calls.info() != {"process": str(os.getpid())}


class Wrapper:
    def __init__(self, inner):
        self.inner = {"deep": [inner]}


JOBS = queue.SimpleQueue()


def test_handles_are_found_through_helpers_and_only_where_they_are_used(tmp_path):
    class Many(KeyValueStore):
        def __init__(self):
            self.wrapped, self.send = Wrapper(near), near.send
            self.thread, self.log, self.file = threading.Thread(), logging.getLogger(), file

        @property
        def indirect(self):
            return self.wrapped

        def by_property(self):
            return [self.indirect for _ in range(2)]

        def by_bound_method(self):
            self.send(b"")

        def by_global(self):
            JOBS.put(None)

        def by_name(self):
            return getattr(self, {"a": "thread"}["a"])

        def plain(self):
            self.log.info(self.file.read(), file=sys.stderr)

    with socket.socket() as near, (tmp_path / "file").open("w+") as file:
        methods = ["by_property", "by_bound_method", "by_global", "by_name", "plain", "query"]
        found = [handle_used_by(Many(), method) for method in methods]
    assert found == ["socket", "socket", "SimpleQueue", "Thread", None, None]


async def test_a_worker_ends_quietly_when_python_starts_no_more_threads(folder, monkeypatch):
    """Python 3.12 refuses them while it exits, which is when idle workers end."""
    ended = []

    def refuse(collect, _):
        ended.append(collect())
        raise RuntimeError("can't create new thread at interpreter shutdown")

    idle = worker.Worker(KeyValueStore(NodeHome.load(folder).genesis), folder, 0)
    monkeypatch.setattr(trio.lowlevel, "start_thread_soon", refuse)
    idle.close()
    assert len(ended) == 1


@pytest.mark.parametrize(("busy", "seconds"), [(False, 10), (True, 73)])
async def test_reads_get_an_eighth_of_a_busy_nodes_time(autojump_clock, busy, seconds):
    reads = ReadQueue([None] * busy)
    for _ in range(10):
        async with reads.take():
            autojump_clock.jump(1)
    assert round(trio.current_time()) == seconds

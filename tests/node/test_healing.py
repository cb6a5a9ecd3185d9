"""A node fetches a damaged old block again, stays up, and never gives out wrong bytes."""

import os
import shutil
import sqlite3
from contextlib import asynccontextmanager, closing, suppress

import httpx
import msgspec
import pytest
import trio

from bbext_chain.lanes.holder import LINGER_HEIGHTS
from bbext_chain.ledger.execution import Ledger
from bbext_node import frames
from bbext_node.api.app import make_app
from bbext_node.home.folder import BODIES, DATABASE, SEALED_BODIES
from bbext_node.sync import healer
from bbext_storage import log
from bbext_storage.errors import BlockDamaged
from bbext_tools.audit import audit

SIZES = (20_000, 20_000, 5000, 100, 20_000, 20_000)
LAST = len(SIZES) - 1
slow = pytest.mark.slow


@pytest.fixture
async def net(make_network, monkeypatch):
    """Block i + 1 writes `values[i]` to `k<i>`. Node 3 has sealed the first segments."""
    monkeypatch.setattr(log, "SEGMENT_BYTES", 30_000)
    net = make_network()
    await net.start()
    net.values = [os.urandom(size) for size in SIZES]
    for at, value in enumerate(net.values):
        await net.nodes[0].chain.accept([net.author.put(f"k{at}", value)])
        await net.until(lambda at=at: all(net.height(node) > at for node in net.members))
    return net


def client(net, node=3):
    net.nodes[node].mesh.refused_handshakes = 0
    transport = httpx.ASGITransport(make_app(net.nodes[node], None, False, pytest.fail))
    return httpx.AsyncClient(transport=transport, base_url="http://node")


def first_sealed(folder):
    return min((folder / SEALED_BODIES).iterdir())


def flip(folder, value, at=50):
    """Change one byte in the file that holds `value`, counting from where that begins."""
    (path,) = (p for p in (folder / BODIES).rglob("*.*") if value in p.read_bytes())
    data = path.read_bytes()
    with path.open("r+b") as file:
        file.seek(at := data.index(value) + at)
        file.write(bytes([data[at] ^ 1]))


def sql(statement):
    def spoil(folder, _):
        with closing(sqlite3.connect(folder / DATABASE)) as database, database:
            assert database.execute(statement).rowcount

    return spoil


SPOILS = {
    "a sealed file is gone": lambda folder, _: first_sealed(folder).unlink(),
    "a sealed file is short": lambda folder, _: os.truncate(first_sealed(folder), 999),
    "a bit of a sealed file": lambda folder, values: flip(folder, values[0]),
    "a bit of the open file": lambda folder, values: flip(folder, values[-1]),
    "a signature": lambda folder, values: flip(folder, values[0], SIZES[0] + 9),
    "the open file is short": lambda folder, _: os.truncate(
        max((folder / BODIES).glob("*.log")), 99
    ),
    "all bodies are gone": lambda folder, _: shutil.rmtree(folder / BODIES),
    "a row": sql("UPDATE transactions SET raw = zeroblob(length(raw)) WHERE height = 4"),
    "a header": sql("UPDATE blocks SET header = x'00' WHERE height = 2"),
    "a certificate": sql("UPDATE blocks SET certificate = zeroblob(198) WHERE height = 2"),
    "a block's row is gone": sql("DELETE FROM blocks WHERE height = 2"),
}


async def read_all(net):
    """Read every value, transaction and block from node 3, trying again as it says."""
    store = net.nodes[0].chain.store
    expected = {f"/v1/value?key=k{at}": value for at, value in enumerate(net.values)}
    for entry, raw in zip(store.entries(0, len(SIZES)), store.raws(0, len(SIZES)), strict=True):
        expected[f"/v1/transactions/{entry.id.hex()}/raw"] = raw
        expected[f"/v1/blocks/{entry.height}"] = (
            store.block(entry.height).header.hash.hex().encode()
        )
    async with client(net) as api:
        with trio.fail_after(60):
            for route, content in expected.items():
                while (reply := await api.get(route)).status_code != 200:
                    assert (reply.status_code, reply.json()["error"]["code"]) == (503, "healing")
                    await trio.sleep(int(reply.headers["Retry-After"]))
                assert content in reply.content


async def assert_healed(net):
    await net.until(lambda: not net.nodes[3].warnings())
    await net.commit(3, size=20_000)
    await net.kill(3)
    assert audit(net.folder(3)).height == len(SIZES) + 1
    await net.start(3)
    assert net.nodes[3].warnings() == []


@pytest.mark.parametrize("spoil", [pytest.param(name, marks=slow) for name in SPOILS])
async def test_damage_to_a_stopped_node_is_healed(net, spoil, autojump_clock):
    await net.kill(3)
    SPOILS[spoil](net.folder(3), net.values)
    await net.start(3)
    await read_all(net)
    await assert_healed(net)


@pytest.mark.parametrize(
    "spoil",
    [
        "a bit of a sealed file",
        *(
            pytest.param(n, marks=slow)
            for n in ("a bit of the open file", "the open file is short")
        ),
    ],
)
async def test_damage_under_a_running_node_is_healed(net, spoil, autojump_clock):
    await read_all(net)
    SPOILS[spoil](net.folder(3), net.values)
    await read_all(net)
    assert net.nodes[3].chain.damage.healed
    await assert_healed(net)


@slow
async def test_a_missing_file_is_fetched_though_nobody_reads_it(net, autojump_clock):
    await net.kill(3)
    first_sealed(net.folder(3)).unlink()
    await net.start(3)
    assert net.nodes[3].warnings()
    await assert_healed(net)


@pytest.mark.parametrize("spoil", ["a signature", pytest.param("a certificate", marks=slow)])
async def test_no_peer_is_served_a_damaged_block(net, spoil, autojump_clock):
    await net.kill(3)
    SPOILS[spoil](net.folder(3), net.values)
    await net.start(3)
    await net.wipe(2)
    for node in (0, 1):
        net.filters[node] = lambda to, frame: (
            [] if to == 2 and isinstance(frame, frames.Blocks | frames.CompactBlocks) else [frame]
        )
    await net.start(2)
    await net.until(lambda: net.height(2) == len(SIZES), within=120)
    assert net.nodes[3].chain.damage.healed == 1


async def test_a_false_copy_is_not_taken(net, autojump_clock):
    def forge(_, frame):
        if isinstance(frame, frames.Blocks):
            parts = [
                msgspec.structs.replace(
                    p, transactions=[raw[:-1] + bytes([raw[-1] ^ 1]) for raw in p.transactions]
                )
                for p in frame.parts
            ]
            frame = frames.Blocks(frame.request, parts)
        return [frame]

    net.filters = dict.fromkeys((0, 1, 2), forge)
    flip(net.folder(3), net.values[0])
    async with client(net) as api:
        for _ in range(2):
            assert (await api.get("/v1/value?key=k0")).status_code == 503
            await trio.sleep(10)
        (warning,) = (await api.get("/health")).json()["warnings"]
        assert warning["kind"] == "damaged-blocks"
        assert "bbext_damaged_blocks 1.0" in (await api.get("/metrics")).text
    del net.filters[2]
    await read_all(net)


@pytest.mark.parametrize("way", ["voting", pytest.param("fetching", marks=slow)])
async def test_a_block_that_reads_a_damaged_value_waits_for_it(
    net, way, monkeypatch, autojump_clock
):
    execute = Ledger.execute

    def reading_k0(ledger, *arguments):
        assert ledger._state.get("k0") == net.values[0]
        return execute(ledger, *arguments)

    monkeypatch.setattr(Ledger, "execute", reading_k0)
    flip(net.folder(3), net.values[0])
    if way == "fetching":
        net.isolate(3)
        await net.grow(LINGER_HEIGHTS + 1)
        net.heal()
    await net.commit(0)
    await net.settle()
    assert net.nodes[3].chain.damage.healed == 1


def one_block_a_reply(_, frame):
    if isinstance(frame, frames.Blocks):
        frame = frames.Blocks(frame.request, frame.parts[:1])
    return [frame]


def read(net, serial):
    return net.nodes[3].chain.store.raws(serial, serial + 1)


async def lose_bodies(net):
    await net.kill(3)
    shutil.rmtree(net.folder(3) / BODIES)
    net.filters = dict.fromkeys((0, 1, 2), one_block_a_reply)
    net.forget_frames()


def fetches(net, peer):
    return net.frames(frames.Fetch, 3, peer)


async def test_an_awaited_block_goes_before_lower_ones(net, autojump_clock):
    await lose_bodies(net)
    for peer in range(3):
        net.set_latency(peer, 3, 0.4)
    await net.start(3)
    damage = net.nodes[3].chain.damage
    await net.until(lambda: damage.healed)
    with trio.fail_after(60):
        await damage.outwait(lambda: read(net, LAST))
    assert LAST in damage.heights
    await net.until(lambda: not damage.heights)
    assert not damage.awaited


@slow
async def test_an_awaited_block_goes_before_the_search(net, monkeypatch, autojump_clock):
    await lose_bodies(net)
    monkeypatch.setattr(healer, "_ROWS_PER_SLICE", 1)
    await net.start(3)
    chain = net.nodes[3].chain
    take = chain.reads.take

    @asynccontextmanager
    async def slowly():
        await trio.sleep(1)
        async with take():
            yield

    monkeypatch.setattr(chain.reads, "take", slowly)
    await net.until(lambda: chain.damage.heights)
    with trio.fail_after(60):
        await chain.damage.outwait(lambda: read(net, LAST))
    # The search has not come as far as the block before.
    assert chain.damage.healed == 1
    assert LAST not in chain.damage.heights


@slow
@pytest.mark.parametrize("slow_peer", range(3))
async def test_a_slow_peer_is_asked_once(net, slow_peer, autojump_clock):
    net.set_latency(slow_peer, 3, 0.9)
    net.forget_frames()
    damage = net.nodes[3].chain.damage
    for serial in (0, 1, 4, 5):
        flip(net.folder(3), net.values[serial])
        with trio.fail_after(60):
            await damage.outwait(lambda serial=serial: read(net, serial))
    assert len(fetches(net, slow_peer)) <= 1 < len(fetches(net, None))


async def test_a_peer_that_owes_the_fetcher_a_reply_is_left_alone_until_it_stalls(
    net, autojump_clock
):
    node = net.nodes[3]
    for other in (1, 2):
        await net.kill(other)
    await trio.sleep(5)
    (peer,) = (peer for peer in node.directory.sought.values() if peer.height is not None)
    net.filters[0] = lambda _, frame: [] if isinstance(frame, frames.CompactBlocks) else [frame]
    flip(net.folder(3), net.values[0])
    net.forget_frames()
    node._fetcher._ask(peer, frames.FetchCompact(len(SIZES) + 1))
    with suppress(BlockDamaged):
        read(net, 0)
    await trio.sleep(1)
    assert node.chain.damage.heights
    assert not fetches(net, 0)
    await net.until(lambda: not node.chain.damage.heights)

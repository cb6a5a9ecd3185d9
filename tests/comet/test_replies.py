"""Long replies come in pieces, and only a piece that cannot be cut takes from the node's budget."""

import base64
import json
import random
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest
import trio
from wsproto import Connection, ConnectionType

from bbext_comet.index import SLICE_BYTES, BlockRow, Index, TxRow
from bbext_comet.rpc import lazy, protocol, stored, views
from bbext_comet.rpc.delivery import Delivery
from bbext_comet.rpc.websocket import _Client
from bbext_comet.schema import pb
from bbext_node.api.http.budgets import Budgets
from bbext_node.chain.reads import ReadQueue
from bbext_storage.errors import BlockDamaged

LARGE = "é" * 500_001


@pytest.fixture
def bridge():
    node = SimpleNamespace(chain=SimpleNamespace(reads=ReadQueue(())))
    return SimpleNamespace(node=node, budgets=Budgets.scaled(1))


@pytest.fixture
def full(bridge):
    budget = bridge.budgets.reply_bytes
    budget.used = budget.limit
    return budget


@pytest.fixture
def peer():
    return Connection(ConnectionType.CLIENT)


@pytest.fixture
def client(bridge, peer):
    async def write(data):
        peer.receive_data(data)

    return _Client(bridge, None, SimpleNamespace(write=write), Connection(ConnectionType.SERVER))


def received(peer):
    frames = list(peer.events())
    assert [frame.message_finished for frame in frames] == [False] * (len(frames) - 1) + [True]
    return json.loads("".join(frame.data for frame in frames))


async def answered(client, peer, reply):
    with client._begun:
        await client._begun.send(protocol.ready(reply))
    await client._answer()
    return received(peer)


async def test_a_large_event_waits_for_room(client, full, peer, autojump_clock):
    event = protocol.Reply(7, b"", lazy.encode(LARGE))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(client._send_event, event)
        await trio.sleep(1)
        assert not list(peer.events())
        full.used = 0
    assert (received(peer), full.used) == (LARGE, 0)


async def test_a_reply_without_room_becomes_an_error(client, full, peer):
    reply = await answered(client, peer, protocol.success(7, LARGE))
    assert (reply["id"], "try again shortly" in reply["error"]["data"]) == (7, True)


async def test_the_sender_of_a_transaction_is_answered_without_room(client, full, peer):
    reply = await answered(client, peer, protocol.success(7, LARGE, is_write=True))
    assert reply["result"] == LARGE


async def test_a_reply_that_can_be_cut_needs_no_room(client, full, peer):
    long = lazy.array(lambda: (["x" * 1000] * 10 for _ in range(100)))
    assert (await answered(client, peer, protocol.success(7, long)))["result"] == [
        "x" * 1000
    ] * 1000


async def test_an_answer_beyond_the_budget_leaves_room_for_others(bridge):
    bridge.budgets.reply_bytes.limit = len(LARGE)
    with Delivery.open(bridge) as one, Delivery.open(bridge) as another:
        for delivery in (one, another):
            assert not (await delivery.first(protocol.success(7, LARGE))).failed


async def test_a_damaged_block_gives_an_error_with_the_requests_id(client, peer):
    def damaged():
        raise BlockDamaged(Path("file"), 1, "cut short")

    reply = await answered(client, peer, protocol.success(7, lazy.array(damaged)))
    assert (reply["id"], reply["error"]["data"]) == (7, protocol.HEALING)


def test_lazy_parts_nest():
    data = bytes(range(256)) * 3
    inner = lazy.array(
        lambda: [[], [1], [], [{"a": lazy.binary(lambda: [data[:300], data[300:]])}]]
    )
    text = b"".join(lazy.encode({"x": "\0", "y": [inner, inner], "z": lazy.array(list)}))
    once = [1, {"a": base64.b64encode(data).decode()}]
    assert json.loads(text) == {"x": "\0", "y": [once, once], "z": []}


@pytest.mark.parametrize("brief", [False, True])
@pytest.mark.parametrize(("events", "log"), [(0, 3), (2, 3), (0, 200_000), (900, 0), (900, 70_000)])
async def test_a_result_reads_the_same_in_fragments(tmp_path, seed, events, log, brief):
    chance = random.Random(seed)
    result = pb.Result(log=b"l" * log, gas_used=-log, codespace=b"c" * bool(log))
    for _ in range(events):
        result.events.add(type=b"t").attributes.add(key=b"k", value=b"v" * chance.randrange(900))
    row = TxRow(0, b"h", 1, 0, 0, 0, 0, 0, result.SerializeToString())
    with closing(Index(tmp_path / "index.db", 0)) as index:
        async with index.adding():
            await index.put_block(BlockRow(1, b"h", 0, 1, 0, b"", b""), [(row, result)])
        shown = stored.result(SimpleNamespace(index=index), index.tx(0), brief=brief)
        pieces = list(lazy.encode(shown))
    whole = msgspec.json.encode(views.result(result, brief=brief))
    assert json.loads(b"".join(pieces)) == json.loads(whole)
    assert max(map(len, pieces)) < 2 * SLICE_BYTES + log

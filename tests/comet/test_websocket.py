"""A WebSocket holds no large message outside the node's budget."""

import json
from types import SimpleNamespace

import pytest
import trio
from wsproto import Connection, ConnectionType

from bbext_comet.rpc import protocol
from bbext_comet.rpc.websocket import _Client
from bbext_node.api.http.budgets import Budgets
from bbext_node.chain.reads import ReadQueue

LARGE = 100_000


@pytest.fixture
def budgets():
    budgets = Budgets.scaled(1)
    budgets.reply_bytes.used = budgets.reply_bytes.limit
    return budgets


@pytest.fixture
def peer():
    return Connection(ConnectionType.CLIENT)


@pytest.fixture
def client(budgets, peer):
    async def write(data):
        peer.receive_data(data)

    node = SimpleNamespace(chain=SimpleNamespace(reads=ReadQueue(())))
    bridge, wire = SimpleNamespace(history=None, node=node), SimpleNamespace(write=write)
    return _Client(bridge, budgets, wire, Connection(ConnectionType.SERVER))


def received(peer):
    return "".join(event.data for event in peer.events())


async def test_an_event_is_made_once_there_is_room(client, budgets, peer, autojump_clock):
    made = []
    async with trio.open_nursery() as nursery:
        nursery.start_soon(client._send_event, LARGE, lambda: made.append(1) or b"x" * LARGE)
        await trio.sleep(1)
        assert not made
        budgets.reply_bytes.used = 0
    assert (len(received(peer)), budgets.reply_bytes.used) == (LARGE, 0)


async def test_a_reply_without_room_becomes_an_error(client, peer):
    with client._begun:
        await client._begun.send((7, protocol.ready(protocol.success(7, "x" * LARGE))))
    await client._answer()
    reply = json.loads(received(peer))
    assert (reply["id"], "try again shortly" in reply["error"]["data"]) == (7, True)

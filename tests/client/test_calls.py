"""The client against honest nodes."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from itertools import islice

import pytest
import trio

from bbext_client import AsyncClient, Client, ClientError, Refused
from tests.harness import PATIENCE


@pytest.mark.parametrize("loop", [trio.run, lambda main: asyncio.run(main())], ids=["trio", "aio"])
def test_the_async_client_runs_on_both_loops(chain, key, loop):
    async def main():
        async with AsyncClient(chain.home, timeout=PATIENCE) as client:
            receipt = await client.put(key, b"one")
            assert await client.wait(receipt.id) == await client.receipt(receipt.id)
            assert await client.get(key) == b"one"
            assert [version.id async for version in client.history(key)] == [receipt.id]
            async with aclosing(client.follow(receipt.height)) as blocks:
                assert (await anext(blocks)).hash == receipt.block_hash

    loop(main)


def test_every_node_has_a_value_straight_after_its_put(chain, client, key):
    for node in chain.nodes:
        value = os.urandom(300_000)
        client.put(key, value)
        with Client(chain.home, node=node, timeout=PATIENCE) as reader:
            assert reader.get(key) == value


@pytest.mark.parametrize("odd", ["a b&c=d+%20#?", "../..", "é\n\0<script>", "k" * 400])
def test_any_text_is_a_key(client, odd):
    client.put(odd, b"")
    assert client.get(odd) == client.query(odd) == b""
    assert client.keys(odd) == [odd]


def test_what_does_not_exist(client, key):
    assert client.get(key) is None
    assert client.receipt("0" * 64) is None
    assert list(client.history(key)) == client.keys(key) == []
    with pytest.raises(Refused, match="there is no block"):
        client.block(10**9)


def test_many_writes_share_a_transaction_and_list_in_pages(client, key):
    names = [f"{key}{i:04}" for i in range(1200)]
    receipt = client.put_many({name: name for name in names})
    assert client.keys(key) == names
    first = client.keys(key, limit=1001)
    assert (first, client.keys(key, after=first[-1])) == (names[:1001], names[1001:])
    assert client.get(names[-1], written_by=receipt.id) == names[-1].encode()


def test_history_comes_in_pages_newest_first(client, key, monkeypatch):
    monkeypatch.setattr("bbext_client.client.PAGE", 2)
    ids = [client.put(key, str(i)).id for i in range(4)]
    assert [version.id for version in client.history(key)] == ids[::-1]
    assert client.get(key, written_by=ids[1]) == b"1"
    assert client.get(key + "other", written_by=ids[1]) is None


def test_a_transaction_sent_twice_runs_once(client, key):
    transaction = client.sign_writes({key: b"v"})
    assert client.send(transaction).height == client.send(transaction).height
    assert len(list(client.history(key))) == 1


def test_threads_share_a_client_while_another_follows(client, key):
    start = client.put(key, "start").height
    blocks = client.follow(start)
    assert next(blocks).height == start
    with ThreadPoolExecutor(3) as pool:
        receipts = list(pool.map(lambda i: client.put(key, str(i)), range(3)))
    followed = islice(blocks, max(receipt.height for receipt in receipts) - start)
    ids = [result.id for block in followed for result in client.results(block)]
    assert sorted(ids) == sorted(receipt.id for receipt in receipts)


def test_a_closed_client_says_so(client):
    client.close()
    with pytest.raises(ClientError, match="closed"):
        client.status()

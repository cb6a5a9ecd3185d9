"""Many calls at once on one client, and a client that is closed or forked meanwhile."""

import asyncio
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from bbext_client import AsyncClient, Client, ClientError, Conflict, Pending, Receipt, Refused
from tests.client.fronts import PENDING, on
from tests.harness import PATIENCE, wait_until


async def caught(call, client):
    try:
        return await call(client)
    except ClientError as error:
        return error


def on_asyncio(home, calls):
    async def main():
        async with AsyncClient(home, timeout=PATIENCE) as client:
            return await asyncio.gather(*(caught(call, client) for call in calls))

    return asyncio.run(main())


def on_trio(home, calls):
    results = [None] * len(calls)

    async def run(client, index):
        results[index] = await caught(calls[index], client)

    async def main():
        async with AsyncClient(home, timeout=PATIENCE) as client, trio.open_nursery() as nursery:
            for index in range(len(calls)):
                nursery.start_soon(run, client, index)

    trio.run(main)
    return results


def on_threads(home, calls):
    with Client(home, timeout=PATIENCE) as client, ThreadPoolExecutor(len(calls)) as pool:
        futures = [pool.submit(call, client) for call in calls]
        return [future.exception() or future.result() for future in futures]


@pytest.mark.slow
@pytest.mark.parametrize(("run", "count"), [(on_asyncio, 1000), (on_trio, 200), (on_threads, 200)])
def test_calls_at_once_each_get_their_own_result(chain, client, key, run, count):
    names = [f"{key}{i:03}" for i in range(count // 3)]
    client.put_many({name + end: name for name in names for end in ("/read", "/old")})
    calls = []
    for name in names:
        calls += [
            lambda c, name=name: c.put(name + "/new", name),
            lambda c, name=name: c.get(name + "/read"),
            lambda c, name=name: c.delete(name + "/old"),
        ]
    calls[100:100] = [
        lambda c: c.submit(b"no writes"),
        lambda c: c.put(names[0] + "/read", "", if_absent=True),
    ]
    results = run(chain.home, calls)
    assert [type(results.pop(100)) for _ in range(2)] == [Refused, Conflict]
    assert results[1::3] == [name.encode() for name in names]
    assert {type(result) for result in results[0::3] + results[2::3]} == {Receipt}
    assert client.keys(key) == [name + end for name in names for end in ("/new", "/read")]


def test_reads_at_once_share_their_checks_and_their_transaction(home_with, client, key):
    names, asked = [f"{key}{i}" for i in range(12)], []
    client.put_many({name: name for name in names})
    home = home_with(lambda request: asked.append(request.path) or request.forward())

    async def main():
        async with AsyncClient(home, timeout=PATIENCE) as reader:
            await reader.get(names[0])
            asked.clear()
            return await asyncio.gather(*map(reader.get, names))

    assert asyncio.run(main()) == [name.encode() for name in names]
    assert [path for path in asked if "/history" not in path] == ["/v1/status"]


def test_a_read_shares_no_check_that_is_older_than_itself(home_with):
    asked = []
    home = home_with(lambda request: asked.append(request.path) or request.forward())
    with Client(home, timeout=PATIENCE) as reader:
        reader.get("absent")
        asked.clear()
        reader.get("absent")
    assert asked[0] == "/v1/status"


def test_cancelled_calls_harm_no_other(chain, key, monkeypatch):
    monkeypatch.setattr("bbext_client.queues._WRITES", 3)

    async def main():
        async with AsyncClient(chain.home, timeout=PATIENCE) as client:
            tasks = [asyncio.create_task(client.put(f"{key}{i}", "v")) for i in range(12)]
            for task in tasks[::2]:
                await asyncio.sleep(0.001)
                task.cancel()
            await asyncio.wait(tasks)
            return [task.result().code for task in tasks[1::2]], await client.get(f"{key}11")

    assert asyncio.run(main()) == (["ok"] * 6, b"v")


def test_waits_for_what_never_comes_hold_up_no_other(chain, key, monkeypatch):
    monkeypatch.setattr("bbext_client.queues._WAITS", 1)
    monkeypatch.setattr("bbext_client.client.PAUSE_SECONDS", 0.02)

    async def main():
        async with AsyncClient(chain.home, timeout=PATIENCE) as client:
            transaction = client.sign_writes({key: "v"})
            endless = asyncio.create_task(client.wait("0" * 64))
            waited, sent = await asyncio.gather(
                client.wait(transaction.id.hex()), client.send(transaction)
            )
            assert waited.block_hash == sent.block_hash
        with pytest.raises(ClientError, match="closed"):
            await endless

    asyncio.run(main())


def test_closing_ends_calls_and_names_the_writes_that_may_commit(home_with, key, monkeypatch):
    monkeypatch.setattr("bbext_client.queues._WRITES", 1)
    posts = []
    home = home_with(on("/transactions", lambda request: posts.append(request) or PENDING))
    with ThreadPoolExecutor(2) as pool:
        with Client(home, timeout=PATIENCE) as client:
            sent = pool.submit(client.put, key, "sent")
            wait_until(lambda: posts)
            queued = pool.submit(client.put, key, "queued")
        assert [type(future.exception()) for future in (sent, queued)] == [Pending, ClientError]
    client.close()


def test_a_closed_async_client_says_so(chain):
    async def main():
        async with AsyncClient(chain.home) as client:
            await client.status()
        for call in (client.status(), client.put("k", "v"), anext(client.follow())):
            with pytest.raises(ClientError, match="closed"):
                await call

    trio.run(main)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_and_its_parent_both_go_on(client, key):
    client.put(key, "parent")
    client.put(key, "parent")
    listing = client.history(key)
    next(listing)

    def child():
        with pytest.raises(ClientError, match="before a fork"):
            next(listing)
        client.put(key, client.get(key) + b" and child")
        client.close()

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(PATIENCE)
    assert (process.exitcode, client.get(key)) == (0, b"parent and child")
    assert len(list(listing)) == 1

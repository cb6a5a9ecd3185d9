"""The application on a node inside the test, for states that no client can bring about."""

from contextlib import asynccontextmanager

import httpx
import pytest
from starlette.requests import ClientDisconnect

from bbext_chain.ledger.transaction import pack_batch
from bbext_node.api.app import make_app
from bbext_node.home.folder import NodeHome
from bbext_node.node import open_node
from bbext_storage.errors import StorageError
from tests.harness import Author, make_chain
from tests.node.api.rig import error_of


@asynccontextmanager
async def serving(home, stop=pytest.fail):
    with open_node(NodeHome.load(make_chain(home) / "node0")) as node:
        app = make_app(node, None, False, stop)
        transport = httpx.ASGITransport(app)
        async with httpx.AsyncClient(transport=transport, base_url="http://node") as client:
            yield app.state, client


def raiser(error):
    def fail(*_):
        raise error

    return fail


async def test_a_peers_faults_are_visible(tmp_path):
    async with serving(tmp_path) as (state, client):
        state.node.on_frame(2, b"junk")
        text = (await client.get("/metrics")).text
        assert 'bbext_peer_faults_total{fault="malformed",peer="2"} 1.0' in text
        assert (await client.get("/v1/status")).json()["peers"][1]["faults"] == {"malformed": 1}


async def test_a_storage_failure_stops_the_node_and_acknowledges_nothing(tmp_path):
    stops, failure = [], StorageError("the disk is full")
    async with serving(tmp_path, stops.append) as (state, client):
        state.node.chain.mempool.sync = raiser(failure)
        reply = await client.post("/v1/transactions", content=Author(tmp_path).put("k", b"").raw)
        assert (error_of(reply), stops) == ((503, "stopping"), [failure])


async def test_a_bug_in_the_application_goes_to_the_log_and_not_to_the_client(tmp_path, caplog):
    async with serving(tmp_path) as (state, client):
        state.node.chain.application.query = raiser(KeyError("a detail"))
        reply = await client.get("/v1/query?path=x")
        assert error_of(reply) == (500, "internal")
        assert "a detail" in caplog.text
        assert "a detail" not in reply.text


async def test_a_wait_beyond_the_budget_is_answered_at_once(tmp_path, autojump_clock):
    async with serving(tmp_path) as (state, client):
        batch = pack_batch([Author(tmp_path).put("k", b"").raw])
        budget = state.budgets.awaited_transactions
        with budget.share() as others:
            others.grow(budget.limit)
            assert (await client.post("/v1/batches?wait=60", content=batch)).status_code == 202
        assert autojump_clock.current_time() == 0
        assert (await client.post("/v1/batches?wait=999", content=batch)).status_code == 202
        assert autojump_clock.current_time() == 60


async def test_a_client_that_leaves_in_mid_stream_is_no_failure_of_the_node(tmp_path, caplog):
    async with serving(tmp_path) as (state, client):
        state.node.chain.store.block = raiser(ExceptionGroup("", [ClientDisconnect()]))
        with pytest.raises(ClientDisconnect):
            await client.get("/v1/blocks/1")
        assert not caplog.text

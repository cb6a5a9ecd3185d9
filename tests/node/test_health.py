"""Each kind of trouble shows alike in the status, in `/health` and in the metrics."""

import os
import resource

import httpx
import pytest
import trio

from bbext_node import health
from bbext_node.api.app import make_app
from bbext_node.process import machine

GIB_BLOCKS = 2**18


@pytest.fixture
def engine():
    return "fast"


async def shown(node):
    """Return the HTTP status and the kinds of `/health`, with which the other two must agree."""
    node.mesh.refused_handshakes = 0
    transport = httpx.ASGITransport(make_app(node, None, False, pytest.fail))
    async with httpx.AsyncClient(transport=transport, base_url="http://node") as client:
        reply, status, metrics = [
            await client.get(r) for r in ("/health", "/v1/status", "/metrics")
        ]
    warnings = reply.json()["warnings"]
    assert status.json()["warnings"] == [warning["message"] for warning in warnings]
    kinds = [warning["kind"] for warning in warnings]
    for kind in health.Kind:
        assert f'bbext_warnings{{kind="{kind}"}} {kinds.count(kind)}.0' in metrics.text
    return reply.status_code, kinds


async def test_trouble_with_peers_or_the_application_is_grave(net, monkeypatch, autojump_clock):
    node = net.nodes[0]
    await trio.sleep(health.LINKING_SECONDS)
    node.peers[1].height = 10**6
    assert await shown(node) == (200, [])
    node.peers[2].height = 2 + health.BEHIND_BLOCKS
    assert await shown(node) == (503, ["behind"])
    await net.kill(1, 2)
    assert await shown(node) == (503, ["no-quorum"])
    await net.start(1)
    await net.commit(0)
    assert (await shown(node), node.voting) == ((200, []), True)
    monkeypatch.setattr(node.health, "application_problem", lambda: "it is gone")
    assert (await shown(node), node.voting) == ((503, ["application"]), False)


async def test_the_machine_warns_before_it_runs_out(make_network, monkeypatch, autojump_clock):
    def disk(free_percent, inodes, free_inodes):
        free = free_percent * GIB_BLOCKS
        sizes = (4096, 4096, 100 * GIB_BLOCKS, free, free, inodes, free_inodes, free_inodes, 0, 255)
        monkeypatch.setattr(os, "statvfs", lambda _: os.statvfs_result(sizes))

    await (net := make_network(nodes=1)).start()
    node = net.nodes[0]
    node.health.sources.append(lambda: machine.warnings(node.parts))
    disk(16, 0, 0)
    assert await shown(node) == (200, [])
    disk(12, 1000, 100)
    assert await shown(node) == (200, ["disk-space", "inodes"])
    assert "88% full" in node.warnings()[0]
    disk(50, 1000, 500)
    limit = len(os.listdir("/proc/self/fd"))
    monkeypatch.setattr(resource, "getrlimit", lambda _: (limit, limit))
    assert await shown(node) == (200, ["descriptors"])

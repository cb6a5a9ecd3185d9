"""A real node process, when its disk fills or its folder is taken."""

import resource

import httpx
import pytest

from bbext_tools.audit import audit
from tests.harness import PATIENCE, Author, bbext, running_chain


@pytest.mark.slow
def test_a_full_disk_stops_the_node_and_loses_nothing_that_it_acknowledged(tmp_path):
    with running_chain(tmp_path, nodes=1) as cluster, httpx.Client(timeout=PATIENCE) as http:
        second = bbext("node", "--home", cluster.folder(0))
        assert (second.returncode, second.stderr.count(b"\n")) == (1, 1)
        assert b"is in use by another process" in second.stderr

        author, url, acknowledged = Author(tmp_path), f"{cluster.url(0)}/v1/transactions", []
        resource.prlimit(cluster.processes[0].pid, resource.RLIMIT_FSIZE, (2**20, 2**20))
        for number in range(20):
            tx = author.put(f"key{number}", bytes(100_000))
            try:
                if http.post(url, params={"wait": 0}, content=tx.raw).is_success:
                    acknowledged.append(tx.id.hex())
            except httpx.TransportError:
                break
        assert cluster.processes[0].wait(PATIENCE) == 1
        assert "the disk" in cluster.cause_of_death(0)
        assert "full" in cluster.cause_of_death(0)
        assert 0 < len(acknowledged) < 11

        cluster.start()
        for tx_id in acknowledged:
            assert http.get(f"{url}/{tx_id}", params={"wait": 30}).json()["status"] == "committed"
    assert audit(cluster.folder(0)).transactions >= len(acknowledged)

"""A node with few descriptors or little memory."""

import os
import resource
from contextlib import ExitStack, suppress

import pytest

from bbext_chain.ledger.genesis import MIB
from bbext_node.api.http.capacity import MAX_CONNECTIONS, MIN_CONNECTIONS, Capacity
from bbext_node.home.config import Limits
from bbext_node.process.resources import memory_limit
from tests.harness import PATIENCE
from tests.node.api.rig import first_node, head

AMPLE = 2**40


@pytest.mark.parametrize(("descriptors", "peers"), [(256, 3), (1024, 3), (1024, 255), (4096, 255)])
@pytest.mark.parametrize("segments", [32, 64])
def test_clients_leave_descriptors_for_peers_and_files(descriptors, peers, segments):
    capacity = Capacity.within(descriptors, AMPLE, peers, Limits(mempool_bytes=segments * 8 * MIB))
    left = descriptors - capacity.connections - capacity.refusals
    assert left >= descriptors // 4 + peers + segments + 68
    assert capacity.connections > 32


def test_an_ample_machine_gets_the_full_limits_and_a_tiny_one_a_warning(caplog):
    full = Capacity.within(4096, 1024 * MIB, 3, Limits())
    assert (full.connections, full.budgets.upload_bytes.limit) == (MAX_CONNECTIONS, 26 * MIB)
    assert not caplog.text
    assert Capacity.within(64, 64 * MIB, 3, Limits()).connections == MIN_CONNECTIONS
    assert "64 descriptors are too few" in caplog.text
    assert "64 MiB of memory may be too little" in caplog.text


def test_connections_and_budgets_shrink_with_memory():
    small = Capacity.within(4096, 256 * MIB, 3, Limits())
    assert small.connections == MAX_CONNECTIONS // 4
    assert [b.limit for b in vars(small.budgets).values()] == [6.5 * MIB, 6.5 * MIB, 25_000]


@pytest.mark.parametrize(
    ("membership", "root", "kind", "files"),
    [
        ("0::/a/b", "/", "cgroup2", {"a/b/memory.max": "max", "a/memory.max": 5000}),
        ("0::/", "/", "cgroup2", {"memory.max": 9000, "memory.high": 5000}),
        ("4:memory:/a\n1:cpu:/b\n0::/", "/", "cgroup", {"a/memory.limit_in_bytes": 5000}),
        ("4:memory:/docker/x", "/docker/x", "cgroup", {"memory.limit_in_bytes": 5000}),
    ],
    ids=["parent", "container", "version-1", "version-1-container"],
)
def test_the_lowest_limit_of_the_control_groups_counts(tmp_path, membership, root, kind, files):
    assert memory_limit(tmp_path) == os.sysconf("SC_PHYS_PAGES") * resource.getpagesize()
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / "mountinfo").write_text(
        f"36 32 0:33 {root} {tmp_path}/fs rw shared:1 - {kind} x rw"
    )
    for name, limit in files.items():
        (path := tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit}\n")
    assert memory_limit(tmp_path) == 5000


def test_a_crowd_leaves_a_node_with_256_descriptors_able_to_open_files(tmp_path):
    patient = {"http.connection.IDLE_SECONDS": PATIENCE}
    with first_node(tmp_path, constants=patient, files=(128, 256)) as api, ExitStack() as crowd:
        assert resource.prlimit(api.process.pid, resource.RLIMIT_NOFILE) == (256, 256)
        value = b"v"
        with api.connect(head("GET /healthz")) as ours:
            assert ours.recv(1000).startswith(b"HTTP/1.1 200")
            raw = api.author.put("k", value).raw
            ours.sendall(head("POST /v1/transactions?wait=60", f"Content-Length: {len(raw)}"))
            for _ in range(400):
                with suppress(ConnectionError):
                    crowd.enter_context(api.connect(head("GET /v1/blocks/stream"))).recv(1)
            # The first write makes the first segment of the mempool.
            ours.sendall(raw)
            assert ours.recv(12) == b"HTTP/1.1 200"
        assert "with 256 descriptors" in api.log()
        assert "Too many open files" not in api.log()

"""Runs a job to its end, and reads what it cost the nodes from `/proc` and their status."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from bbext_lab.bench.api import TIMEOUT_SECONDS, Api
from bbext_lab.bench.chain import Chain
from bbext_lab.bench.load import Job, Load
from bbext_lab.bench.works import WORKS
from bbext_node.errors import NodeError

_POLL_SECONDS = 0.02


class Costs(NamedTuple):
    """Over all nodes that are up. `wire_bytes` counts TLS records; `ip_bytes` is 0 on loopback."""

    wire_bytes: int
    ip_bytes: int
    disk_bytes: int
    cpu_seconds: float


class Measured(NamedTuple):
    """`seconds` has the warm-up and the drain in it; `steady_rate`, in bytes a second, has not."""

    seconds: float
    steady_rate: float | None
    writes: int
    committed_bytes: int
    blocks: int
    latencies: list[float]
    costs: Costs
    peak_memory: int

    @property
    def bytes_per_second(self) -> float:
        return self.steady_rate or self.committed_bytes / self.seconds

    @property
    def writes_per_second(self) -> float:
        return self.bytes_per_second * self.writes / self.committed_bytes


def drive(chain: Chain, job: Job) -> Measured:
    load, work = Load(chain, job), WORKS[job.work]
    before = warm_up(chain)
    earlier = _costs(chain, before)
    with load:
        load.wait(drain=True)
    after = _settled(chain)
    seconds, later = load.elapsed, _costs(chain, after)
    sent = len(load.commits) * work.transactions_per_request
    committed = after[0]["transactions"] - before[0]["transactions"]
    if committed < sent or (committed > sent and not chain.setup.faulty):
        raise NodeError(f"the chain holds {committed} new transactions, and {sent} were sent")
    return Measured(
        seconds=seconds,
        steady_rate=load.steady_rate(),
        writes=sent * work.writes_per_transaction,
        committed_bytes=sum(commit.size for commit in load.commits),
        blocks=after[0]["height"] - before[0]["height"],
        latencies=[commit.done - commit.sent for commit in load.commits],
        costs=Costs._make(new - old for new, old in zip(later, earlier, strict=True)),
        peak_memory=max(_field(pid, "status", "VmHWM") for pid in chain.pids.values()) * 1024,
    )


def warm_up(chain: Chain) -> list[Any]:
    """Commit one small write through each node, and return their statuses after that."""
    _settled(chain)
    for node in chain.pids:
        with Load(chain, Job("idle", [node], 1, pause=False)) as load:
            load.wait(drain=True)
    return _settled(chain)


def _settled(chain: Chain) -> list[Any]:
    """Every node's status, once all are linked and have each block that any has now."""
    monitors = [Api(chain.cluster.home, node) for node in chain.pids]
    deadline, height = time.monotonic() + TIMEOUT_SECONDS, None
    while time.monotonic() < deadline:
        chain.check_alive()
        statuses = [monitor.status() for monitor in monitors]
        tips = {(status["height"], status["hash"]) for status in statuses}
        if len(tips) > len(dict(tips)):
            raise NodeError("two nodes have different blocks at one height")
        height = max(tips)[0] if height is None else height
        if min(tips)[0] >= height and all(_linked(s) >= chain.pids.keys() for s in statuses):
            return statuses
        time.sleep(_POLL_SECONDS)
    raise NodeError("the nodes did not reach the same block")


def _linked(status: Any) -> set[int]:
    return {status["node"], *(peer["node"] for peer in status["peers"] if peer["connected"])}


def _costs(chain: Chain, statuses: list[Any]) -> Costs:
    pids = chain.pids.values()
    return Costs(
        wire_bytes=sum(peer["bytes_sent"] for status in statuses for peer in status["peers"]),
        ip_bytes=chain.network.bytes_sent() if chain.network else 0,
        disk_bytes=sum(_field(pid, "io", "write_bytes") for pid in pids),
        cpu_seconds=cpu_seconds(pids),
    )


def cpu_seconds(pids: Iterable[int]) -> float:
    """From the processes' CPU clocks, which also count threads that have ended."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)


def _field(pid: int, file: str, name: str) -> int:
    return int(Path(f"/proc/{pid}/{file}").read_text().partition(f"\n{name}:")[2].split()[0])

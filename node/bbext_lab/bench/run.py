"""One measurement: a new chain, one load, and the limit that goes with it."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import msgspec

from bbext_chain.ledger.genesis import MIB
from bbext_lab.bench import limits
from bbext_lab.bench.driver import Job, Measured
from bbext_lab.bench.works import WORKS
from bbext_lab.namespaces import namespaces
from bbext_node.errors import NodeError
from bbext_tools.cluster import Cluster, free_base_port
from bbext_tools.dealer import Plan, create_chain
from bbext_tools.launch import node_command

_WITHOUT_NATIVE = (
    "import sys; sys.modules['zksnake'] = None; from bbext_tools.cli import main; main()"
)


@dataclass(frozen=True, kw_only=True)
class Setup:
    """`scale` multiplies the usual job. The last `down` nodes are never started."""

    work: str
    nodes: int = 4
    engine: str = "acs"
    accumulator: str = "bilinear"
    mode: str | None = None
    down: int = 0
    link_mbit: int | None = None
    scale: float = 1.0
    py_ecc: bool = False
    folder: Path | None = None

    @property
    def requests(self) -> int:
        return max(round(WORKS[self.work].requests * self.scale), 1)


class Report(msgspec.Struct):
    """`figure` and `limit` are in `unit`. `wire_ratio` is over (peers up) x committed bytes."""

    work: str
    nodes: int
    down: int
    unit: str
    figure: float
    limit: float
    ratio: float
    p50_ms: float
    p99_ms: float
    seconds: float
    blocks: int
    committed_bytes: int
    wire_bytes: int
    wire_ratio: float | None
    cpu_seconds: float
    peak_memory_bytes: int


def measure(setup: Setup) -> Report:
    with tempfile.TemporaryDirectory(prefix="bbext-bench-", dir=setup.folder) as scratch:
        with chain_for(setup, Path(scratch) / "chain") as cluster:
            measured = drive(cluster, setup.work, setup.requests)
        limit = _limit(setup, measured, Path(scratch))
    latencies = sorted(1000 * seconds for seconds in measured.latencies)
    median = statistics.median(latencies)
    figure = median if setup.work == "idle" else measured.writes / measured.seconds
    bound = (setup.nodes - setup.down - 1) * measured.committed_bytes
    return Report(
        work=setup.work,
        nodes=setup.nodes,
        down=setup.down,
        unit=WORKS[setup.work].unit,
        figure=figure,
        limit=limit,
        ratio=figure / limit,
        p50_ms=median,
        p99_ms=latencies[len(latencies) * 99 // 100],
        seconds=measured.seconds,
        blocks=measured.blocks,
        committed_bytes=measured.committed_bytes,
        wire_bytes=measured.wire_bytes,
        wire_ratio=measured.wire_bytes / bound if bound else None,
        cpu_seconds=measured.cpu_seconds,
        peak_memory_bytes=measured.peak_memory,
    )


@contextmanager
def chain_for(setup: Setup, home: Path) -> Iterator[Cluster]:
    """A running chain, with this thread on its clients' network."""
    with ExitStack() as stack:
        network = None
        if setup.link_mbit:
            rate = setup.link_mbit * 10**6
            network = stack.enter_context(namespaces(setup.nodes, uplink_bits_per_second=rate))
            stack.enter_context(network.as_client())
        plan = Plan(
            nodes=setup.nodes,
            hosts=network.hosts if network else (),
            base_port=free_base_port(2 * setup.nodes),
            engine=setup.engine,
            accumulator=setup.accumulator,
            mode=setup.mode,
        )
        tolerated = create_chain(home, plan).committee.t
        if setup.down > tolerated:
            raise NodeError(f"{setup.nodes} nodes go on with at most {tolerated} down")

        def command(node: int, folder: Path) -> list[str]:
            words = node_command(folder)
            if setup.py_ecc:
                words[words.index("-m") : words.index("node")] = ["-c", _WITHOUT_NATIVE]
            return [*(network.prefix(node) if network else ()), *words]

        cluster = stack.enter_context(Cluster(home, command))
        cluster.start(range(setup.nodes - setup.down))
        yield cluster


def drive(cluster: Cluster, work: str, requests: int, *, pause: bool = True) -> Measured:
    """Put a load on the nodes that are up, from a process of its own."""
    pids = {node: p.pid for node, p in cluster.processes.items() if p.poll() is None}
    job = msgspec.json.encode(Job(str(cluster.home), pids, work, requests, pause))
    command = [sys.executable, "-P", "-m", "bbext_lab.bench.driver"]
    done = subprocess.run(command, input=job, capture_output=True, check=False)
    for node in pids:
        if cluster.processes[node].poll() is not None:
            raise NodeError(f"node {node} died under load: {cluster.cause_of_death(node)}")
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise NodeError(f"the load failed: {cause}")
    return msgspec.json.decode(done.stdout, type=Measured)


def _limit(setup: Setup, measured: Measured, scratch: Path) -> float:
    nodes = setup.nodes - setup.down
    if setup.work == "idle":
        return limits.idle_milliseconds(scratch)
    if setup.link_mbit and nodes > 1:
        bytes_per_second = setup.link_mbit * 1e6 / 8 * nodes / (nodes - 1)
        return bytes_per_second / (measured.committed_bytes / measured.writes)
    if setup.work == "signed":
        return limits.signatures_per_second(nodes)
    if setup.work == "records":
        per_commit = max(measured.writes // measured.blocks, 1)
        return limits.rows_per_second(scratch, nodes, measured.writes, per_commit)
    return limits.mebibytes_per_second(scratch, nodes)


def table(reports: Sequence[tuple[str, Report]]) -> str:
    """Labelled reports as a Markdown table, which reads as well in a terminal."""
    rows = [
        (
            "Work",
            "Measured",
            "Limit",
            "Ratio",
            "p50 ms",
            "p99 ms",
            "Wire MiB",
            "Wire ratio",
            "Peak MiB",
        )
    ]
    for label, r in reports:
        digits = 0 if r.figure >= 1000 else 1 if r.figure >= 10 else 2
        rows.append(
            (
                label,
                f"{r.figure:,.{digits}f} {r.unit}",
                f"{r.limit:,.{digits}f}",
                f"{r.ratio:.1f} times" if r.work == "idle" else f"{r.ratio:.0%}",
                f"{r.p50_ms:,.0f}",
                f"{r.p99_ms:,.0f}",
                f"{r.wire_bytes / MIB:,.0f}",
                "" if r.wire_ratio is None or r.work == "idle" else f"{r.wire_ratio:.3f}",
                f"{r.peak_memory_bytes / MIB:,.0f}",
            )
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [[cell.ljust(width) for cell, width in zip(row, widths, strict=True)] for row in rows]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)

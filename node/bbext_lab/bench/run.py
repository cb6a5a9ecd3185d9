"""One measurement: a new chain, one load, and the limit that goes with it."""

import statistics
from math import inf

from bbext_chain.ledger.genesis import MIB
from bbext_lab.bench import limits
from bbext_lab.bench.chain import Setup, running, scratch
from bbext_lab.bench.driver import Measured, drive
from bbext_lab.bench.load import Job
from bbext_lab.bench.report import Report
from bbext_lab.bench.works import WORKS
from bbext_lab.wan import plain_tcp
from bbext_lab.wan.links import Links
from bbext_node.errors import NodeError

_SECONDS_ON_LINKS = 30
_SECONDS_ON_SCHEDULE = 30
_PIPELINES_ON_LINKS = 4


def measure(
    setup: Setup,
    work: str,
    *,
    scale: float = 1.0,
    writers: int | None = None,
    rate: float | None = None,
    at_random: bool = False,
) -> Report:
    """`scale` multiplies the usual job. The first `writers` nodes take it; by default, all.

    With a `rate`, requests fall due on a schedule, as `Job` describes.
    """
    if writers and writers > len(setup.up):
        raise NodeError(f"--writers is {writers}, but {len(setup.up)} nodes are up")
    job = _job(setup, work, scale, setup.up[:writers])
    if rate:
        requests = max(round(rate * _SECONDS_ON_SCHEDULE * scale), 1)
        job = Job(work, job.writers, requests, rate=rate, at_random=at_random)
    tcp = delay = None
    with running(setup) as chain:
        measured = drive(chain, job)
        chain.cluster.kill(setup.up)
        network = chain.network if len(setup.up) > 1 else None
        if network and work != "idle":
            tcp = plain_tcp.all_to_all(network, len(setup.up), seconds=min(max(10 * scale, 1), 10))
        elif network and network.links.delay_ms:
            delay = 1000 * plain_tcp.message_delay(network)
    if network and tcp is not None:
        limit = capacity(network.links, len(setup.up), len(job.writers), tcp)
        limit *= measured.writes / measured.committed_bytes
    else:
        limit = delay or _machine_limit(setup, work, measured)
    latencies = sorted(1000 * seconds for seconds in measured.latencies)
    median = statistics.median(latencies)
    figure = median if work == "idle" else measured.writes_per_second
    bound, costs = (len(setup.up) - 1) * measured.committed_bytes, measured.costs
    return Report(
        work=work,
        nodes=setup.nodes,
        down=setup.down,
        writers=len(job.writers),
        links=setup.links,
        unit=WORKS[work].unit,
        figure=figure,
        limit=limit,
        ratio=figure / limit,
        offered_rate=rate,
        whole_job=median if work == "idle" else measured.writes / measured.seconds,
        steady=measured.steady_rate is not None,
        mean_ms=statistics.fmean(latencies),
        p50_ms=median,
        p99_ms=latencies[len(latencies) * 99 // 100],
        seconds=measured.seconds,
        blocks=measured.blocks,
        committed_bytes=measured.committed_bytes,
        wire_bytes=costs.wire_bytes,
        wire_ratio=costs.wire_bytes / bound if bound else None,
        ip_bytes=costs.ip_bytes if network else None,
        ip_ratio=costs.ip_bytes / bound if network else None,
        tcp_mbit=None if tcp is None else tcp * 8 / 1e6,
        message_delay_ms=delay,
        disk_ratio=costs.disk_bytes / len(setup.up) / measured.committed_bytes,
        cpu_seconds=costs.cpu_seconds,
        peak_memory_bytes=measured.peak_memory,
    )


def capacity(links: Links, nodes: int, writers: int, tcp: float) -> float:
    """The bytes a second that could commit, where plain TCP carries `tcp` on each uplink.

    Each byte must reach the other nodes, and must leave its writer at least once.
    """
    if writers == 1 and links.bytes_per_second:
        return links.bytes_per_second
    if not tcp:
        raise NodeError("plain TCP does not get through these links")
    return tcp * nodes / (nodes - 1)


def _job(setup: Setup, work: str, scale: float, writers: range) -> Job:
    requests, seconds = WORKS[work].requests, inf
    if setup.links:
        pipeline = len(writers) * WORKS[work].in_flight_on_links
        requests = max(requests, _PIPELINES_ON_LINKS * pipeline)
        seconds = _SECONDS_ON_LINKS * max(scale, 1)
    return Job(work, writers, max(round(requests * scale), 1), seconds)


def _machine_limit(setup: Setup, work: str, measured: Measured) -> float:
    nodes = len(setup.up)
    if work == "signed":
        return limits.signatures_per_second(nodes)
    with scratch(setup.folder) as folder:
        if work == "idle":
            return limits.idle_milliseconds(folder)
        if work == "records":
            per_commit = max(measured.writes // measured.blocks, 1)
            return limits.rows_per_second(folder, nodes, measured.writes, per_commit)
        return limits.mebibytes_per_second(folder, nodes) * MIB / WORKS[work].value_bytes

"""The chain on wide-area links, each figure beside its limit from the same run. Needs root.

    python benchmarks/links.py [SECTION ...] [--seconds S] [--baseline PYTHON]

Unless a section says otherwise, there are four nodes with 50 Mbit/s uplinks, 50 ms apart.
`--baseline` is an interpreter that has another version installed. Each section then runs on that
version too. `--seconds` is the length of each load, and jobs of a fixed size shrink or grow with
it. Leave the machine otherwise idle.
"""

import argparse
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from math import ceil
from pathlib import Path
from typing import NamedTuple

from bbext_chain.ledger.genesis import MIB
from bbext_lab.bench.api import Api
from bbext_lab.bench.chain import Chain, Setup, running, scratch
from bbext_lab.bench.driver import cpu_seconds, drive, warm_up
from bbext_lab.bench.load import Job, Load
from bbext_lab.bench.run import capacity, measure
from bbext_lab.bench.works import WORKS
from bbext_lab.chaos.traitor import BEHAVIOURS
from bbext_lab.chaos.traitor.launch import traitor_command
from bbext_lab.namespaces import namespaces
from bbext_lab.wan import plain_tcp
from bbext_lab.wan.links import Links
from bbext_node.errors import NodeError

LINKS = Links(mbit=50, delay_ms=50)
SECONDS = 30
SLOW_MBIT = 2
LOADS = (0.1, 0.5, 0.8)
FILE_BYTES, ROW_BYTES = 50_000_000, 250
PLOT = Path(__file__).parent.parent / "docs/img/capped_links.png"


class Row(NamedTuple):
    """`figure` is what is compared between versions."""

    name: str
    figure: float
    text: str


Rows = Iterator[Row]


@cache
def tcp(links: Links, nodes: int, seconds: float) -> float:
    with namespaces(nodes, links) as network:
        return plain_tcp.all_to_all(network, nodes, seconds=max(seconds / 3, 3))


def throughput(chain: Chain, writers: Sequence[int], seconds: float) -> tuple[float, str]:
    """Steady bytes a second under 1 MiB values, and a note on pauses and processors.

    What is in flight at the end is abandoned.
    """
    most = 1.5 * chain.setup.links.bytes_per_second * seconds / MIB
    requests = round(most) + len(writers) * WORKS["large"].in_flight_on_links
    users = {
        "nodes": chain.pids.values(),
        "links": [chain.network.router.pid],
        "load": [os.getpid()],
    }
    with Load(chain, Job("large", writers, requests, seconds)) as load:
        before = {name: cpu_seconds(pids) for name, pids in users.items()}
        load.wait(drain=False)
        cores = [f"{n} {(cpu_seconds(users[n]) - before[n]) / load.elapsed:.2f}" for n in users]
    rate = load.steady_rate() or sum(commit.size for commit in load.commits) / seconds
    moments = sorted([0, *(commit.done for commit in load.commits), seconds])
    gap = max(later - earlier for earlier, later in pairwise(moments))
    return rate, f"; longest pause {gap:.1f} s; cores: {', '.join(cores)}"


def latencies(chain: Chain, writers: Sequence[int], seconds: float) -> list[float]:
    """Small writes, one at a time: two from each writer under each leader, if time allows."""
    with Load(chain, Job("idle", writers, 2 * len(writers) * chain.setup.nodes, seconds)) as load:
        load.wait(drain=True)
    return [commit.done - commit.sent for commit in load.commits]


def share(name: str, rate: float, limit: float, of: str, note: str = "") -> Row:
    text = f"{rate / MIB:.2f} MiB/s, {rate / limit:.0%} of {of} ({limit / MIB:.2f} MiB/s)"
    return Row(name, rate / limit, text + note)


def all_write(setup: Setup, seconds: float, **changes: float) -> Rows:
    links = replace(LINKS, **changes)
    with running(replace(setup, links=links)) as chain:
        warm_up(chain)
        rate, cores = throughput(chain, setup.up, seconds)
    limit = capacity(links, setup.nodes, setup.nodes, tcp(links, setup.nodes, seconds))
    name = f"all write, {links.mbit} Mbit/s" + (f", {links.loss:.1%} loss" if links.loss else "")
    yield share(name, rate, limit, "plain TCP", cores)


def one_writer(setup: Setup, seconds: float, nodes: int) -> Rows:
    with running(replace(setup, nodes=nodes)) as chain:
        warm_up(chain)
        rate, cores = throughput(chain, [0], seconds)
    yield share(f"one of {nodes} writes", rate, LINKS.bytes_per_second, "its uplink", cores)


def whole_job(
    setup: Setup, seconds: float, mebibytes: int, writers: int | None = None, runs: int = 1
) -> Rows:
    """From the first request to the last receipt, on a new chain for each run."""
    links, nodes, count = setup.links, setup.nodes, ceil(mebibytes * seconds / SECONDS)
    writing = setup.up[:writers]
    limit = capacity(links, nodes, len(writing), writers == 1 or tcp(links, nodes, seconds))
    rates, costs = [], []
    for _ in range(runs):
        with running(setup) as chain:
            warm_up(chain)
            with Load(chain, Job("large", writing, count)) as load:
                before = chain.network.bytes_sent()
                load.wait(drain=True)
            size = sum(commit.size for commit in load.commits)
            rates.append(size / max(commit.done for commit in load.commits))
            costs.append((chain.network.bytes_sent() - before) / (nodes - 1) / size)
    name = f"{len(writing)} of {nodes} write {count} MiB, the worst of {runs}"
    all_runs = " ".join(f"{rate / limit:.0%}" for rate in sorted(rates))
    note = f"; all runs: {all_runs}; IP bytes at most {max(costs):.3f} of the bound"
    yield share(name, min(rates), limit, "its uplink" if writers == 1 else "plain TCP", note)


def in_delays(name: str, load: Load, delay: float) -> Row:
    delays = sorted((commit.done - commit.sent) / delay for commit in load.commits)
    median, p99 = statistics.median(delays), delays[len(delays) * 99 // 100]
    return Row(name, median, f"median {median:.1f}, p99 {p99:.1f} delays of {1000 * delay:.1f} ms")


def scheduled(setup: Setup, seconds: float, at_random: bool = False) -> Rows:
    """100 KB values fall due at all nodes, at parts of the links' limit. Each has a new chain."""
    limit = capacity(LINKS, setup.nodes, setup.nodes, tcp(LINKS, setup.nodes, seconds))
    for part in LOADS:
        rate = part * limit / WORKS["medium"].value_bytes
        job = Job("medium", setup.up, round(rate * seconds), rate=rate, at_random=at_random)
        with running(setup) as chain:
            warm_up(chain)
            delay = plain_tcp.message_delay(chain.network)
            with Load(chain, job) as load:
                load.wait(drain=True)
        yield in_delays(f"{part:.0%} of the limit, {rate:.1f} a second", load, delay)


def beside_bulk(setup: Setup, seconds: float) -> Rows:
    """Small writes at every node, where another client keeps 12 MiB in flight."""
    requests = round(1.5 * LINKS.bytes_per_second * seconds / MIB) + 12 * setup.nodes
    with running(setup) as chain:
        warm_up(chain)
        delay = plain_tcp.message_delay(chain.network)
        with Load(chain, Job("large", setup.up, requests, in_flight=12)):
            time.sleep(seconds / 6)
            with Load(chain, Job("idle", setup.up, round(2 * seconds), rate=3)) as load:
                load.wait(drain=True)
    yield in_delays("small writes beside 12 MiB in flight", load, delay)


def submit(setup: Setup, seconds: float) -> Rows:
    """The whole command is timed, with its start and its check of the file."""
    rows = round(FILE_BYTES * seconds / SECONDS) // ROW_BYTES
    with scratch() as folder, running(setup) as chain:
        with (folder / "rows.csv").open("w") as file:
            file.write("id,text\n")
            file.writelines(
                f"{i:010},{os.urandom(ROW_BYTES // 2 - 6).hex()}\n" for i in range(rows)
            )
        warm_up(chain)
        started = time.perf_counter()
        chain.run("submit", file.name, "--key-field", "id", "--timeout", 300)
        rate = rows * ROW_BYTES / (time.perf_counter() - started)
        chain.run("get", f"{rows - 1:010}", "--node", 1)
    yield share(
        f"bbext submit of {rows * ROW_BYTES / 1e6:.0f} MB",
        rate,
        LINKS.bytes_per_second,
        "one uplink",
    )


def wire(setup: Setup, seconds: float) -> Rows:
    """Whole jobs, so that every byte sent belongs to a value that has committed."""
    for name, writers, values in (("all write", setup.up, 128), ("one writes", [0], 48)):
        with running(setup) as chain:
            measured = drive(chain, Job("large", writers, ceil(values * seconds / SECONDS)))
        bound = (setup.nodes - 1) * measured.committed_bytes
        ip, tls = measured.costs.ip_bytes / bound, measured.costs.wire_bytes / bound
        yield Row(f"IP bytes, {name}", ip, f"{ip:.3f} of (n - 1) x payload; TLS alone {tls:.3f}")


def idle(setup: Setup, seconds: float, down: int = 0) -> Rows:
    with running(replace(setup, down=down)) as chain:
        warm_up(chain)
        delay = plain_tcp.message_delay(chain.network)
        delays = [took / delay for took in latencies(chain, chain.setup.up, seconds)]
    mean, median = statistics.fmean(delays), statistics.median(delays)
    text = f"mean {mean:.1f}, median {median:.1f}, worst {max(delays):.1f} delays"
    yield Row(f"idle write, {down} down", mean, f"{text} of {1000 * delay:.1f} ms")


def slow_node(setup: Setup, seconds: float) -> Rows:
    """Node 3 is kept busy with 1 MiB values, and the others take small writes."""
    *others, slow = setup.up
    with running(setup) as chain:
        warm_up(chain)
        calm = statistics.fmean(latencies(chain, others, seconds / 4))
        chain.network.cap_uplink(slow, SLOW_MBIT)
        with Load(chain, Job("large", [slow], 12)) as megabytes:
            busy: list[float] = []
            while (left := 1.3 * seconds - megabytes.elapsed) > 0:
                busy += latencies(chain, others, left)
            megabytes.check()
            done, took = len(megabytes.commits), megabytes.elapsed
    mean = statistics.fmean(busy)
    text = (
        f"mean {mean:.2f} s, {mean / calm:.1f} times calm ({calm:.2f} s); worst {max(busy):.2f} s"
    )
    yield Row(f"small writes beside a {SLOW_MBIT} Mbit/s node", mean / calm, text)
    most = SLOW_MBIT * 1e6 / 8 * took / MIB
    text = f"{done} MiB committed in {took:.0f} s, in which its uplink carries {most:.1f} MiB"
    yield Row("that node's own writes", done / most, text)


def faulty(setup: Setup, seconds: float, names: Sequence[str] = ()) -> Rows:
    """Nodes 0 to 2 write, first beside an honest node 3, and then beside each faulty one."""

    def figures(command: Callable[[Path], list[str]] | None) -> tuple[float, float, str]:
        with running(replace(setup, faulty=command)) as chain:
            warm_up(chain)
            latency = statistics.fmean(latencies(chain, range(3), seconds / 3))
            rate, cores = throughput(chain, range(3), seconds)
            statuses = [Api(chain.cluster.home, node).status() for node in range(3)]
        named = {fault for s in statuses for peer in s["peers"] for fault in peer["faults"]}
        return latency, rate, f"{cores}; reported: {', '.join(sorted(named)) or 'nothing'}"

    calm_latency, calm_rate, note = figures(None)
    yield Row("calm", 1, f"mean latency {calm_latency:.2f} s, {calm_rate / MIB:.2f} MiB/s{note}")
    for name in names or BEHAVIOURS:
        try:
            latency, rate, note = figures(partial(traitor_command, name, 1))
        except NodeError as error:
            yield Row(name, 0, f"FAILED: {error}")
        else:
            slower, part = latency / calm_latency, rate / calm_rate
            yield Row(name, part, f"latency {slower:.1f} times calm, throughput {part:.0%}{note}")


def faulty_relay(setup: Setup, seconds: float) -> Rows:
    """Node 0 writes alone, so its batches go through relays, of which node 3 is one."""
    for name in ("silent-relay", "lying-relay"):
        with running(replace(setup, faulty=partial(traitor_command, name, 1))) as chain:
            warm_up(chain)
            rate, cores = throughput(chain, [0], seconds)
        yield share(
            f"one writes beside a {name}", rate, LINKS.bytes_per_second, "its uplink", cores
        )


def loopback(setup: Setup, seconds: float, work: str, nodes: int = 4, scale: float = 1.0) -> Rows:
    report = measure(replace(setup, nodes=nodes, links=None), work, scale=scale * seconds / SECONDS)
    name = f"loopback {work}, n = {nodes}"
    yield Row(name, report.figure, f"{report.figure:,.1f} {report.unit}; limit {report.limit:,.1f}")
    if work == "large":
        yield Row("disk bytes a node", report.disk_ratio, f"{report.disk_ratio:.2f} for each byte")
    yield Row("peak memory", report.peak_memory_bytes, f"{report.peak_memory_bytes / MIB:.0f} MiB")


def picture(setup: Setup, seconds: float) -> Rows:
    """Draws the picture in docs/benchmarks.md."""
    from matplotlib.figure import Figure

    rows = [
        row
        for name in ("all", "loss", "one", "one-of-10")
        for row in SECTIONS[name](setup, seconds)
    ]
    rows += (row._replace(name="all write, as in the paper") for row in paper(setup, seconds))
    figure = Figure(figsize=(7, 2.8), dpi=110, layout="constrained")
    axes = figure.subplots()
    colours = ["#1f6fb2"] * (len(rows) - 1) + ["#6b7785"]
    bars = axes.barh([r.name for r in rows], [100 * r.figure for r in rows], color=colours)
    rates = [row.text.partition(",")[0] for row in rows]
    axes.bar_label(bars, rates, label_type="center", color="white")
    axes.axvline(100, color="black", linewidth=1, linestyle="--")
    axes.invert_yaxis()
    axes.set_xlim(0, 110)
    axes.set_xlabel("committed data, % of what the links can carry")
    axes.set_title(f"1 MiB values, nodes {LINKS.delay_ms} ms apart", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(PLOT)
    yield from rows


def paper(setup: Setup, seconds: float) -> Rows:
    """Every shard is sent whether or not it is needed, as the protocol is printed."""
    return all_write(replace(setup, mode="eager"), seconds)


def job_with_loss(setup: Setup, seconds: float, runs: int = 20) -> Rows:
    return whole_job(replace(setup, links=replace(LINKS, loss=0.005)), seconds, 160, runs=runs)


SECTIONS: dict[str, Callable[[Setup, float], Rows]] = {
    "all": all_write,
    "loss": partial(all_write, loss=0.005),
    "200": partial(all_write, mbit=200),
    "paper": paper,
    "one": partial(one_writer, nodes=4),
    "one-of-10": partial(one_writer, nodes=10),
    "scheduled": scheduled,
    "at-random": partial(scheduled, at_random=True),
    "beside": beside_bulk,
    "job-one-of-10": lambda setup, s: whole_job(replace(setup, nodes=10), s, 80, writers=1),
    "job-200": lambda setup, s: whole_job(replace(setup, links=replace(LINKS, mbit=200)), s, 600),
    "job-loss": job_with_loss,
    "submit": submit,
    "wire": wire,
    "idle": idle,
    "down": partial(idle, down=1),
    "slow": slow_node,
    "faulty": faulty,
    "relay": faulty_relay,
    "large": partial(loopback, work="large"),
    "idle-16": partial(loopback, work="idle", nodes=16, scale=0.16),
    "signed": partial(loopback, work="signed"),
    "records": partial(loopback, work="records"),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"{', '.join(SECTIONS)}; or picture")
    parser.add_argument("--seconds", type=float, default=SECONDS, metavar="S")
    parser.add_argument("--baseline", metavar="PYTHON")
    parser.add_argument("--engine", metavar="NAME", help="not for the baseline")
    parser.add_argument("--mode", metavar="NAME", help="not for the baseline")
    parser.add_argument("--behaviour", action="append", choices=BEHAVIOURS, help="for `faulty`")
    parser.add_argument("--runs", type=int, default=20, metavar="N", help="for `job-loss`")
    given = parser.parse_args()
    sections = {**SECTIONS, "faulty": partial(faulty, names=given.behaviour), "picture": picture}
    sections["job-loss"] = partial(job_with_loss, runs=given.runs)
    if unknown := set(given.sections) - set(sections):
        parser.error(f"there is no section {unknown.pop()}")
    for name in given.sections or SECTIONS:
        figures = {}
        for row in sections[name](
            Setup(links=LINKS, engine=given.engine, mode=given.mode), given.seconds
        ):
            figures[row.name] = row.figure
            print(f"{row.name}: {row.text}", flush=True)
        if given.baseline and name not in ("faulty", "relay", "picture"):
            for row in sections[name](Setup(links=LINKS, python=given.baseline), given.seconds):
                times = (
                    f" [ours is {figures[row.name] / row.figure:.2f} times]" if row.figure else ""
                )
                print(f"  baseline, {row.name}: {row.text}{times}", flush=True)


if __name__ == "__main__":
    try:
        main()
    except NodeError as error:
        sys.exit(f"error: {error}")

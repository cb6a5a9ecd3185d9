"""Memory with a dead peer, the speed of catch-up, and what a long chain costs.

python benchmarks/recovery.py [catch-up] [age] [--engine leader]
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bbext_chain.ledger.genesis import MIB
from bbext_lab.bench.driver import Api
from bbext_lab.bench.run import Setup, chain_for, drive
from bbext_tools.cluster import Cluster

JOBS = {"large": 1000, "records": 300, "signed": 200}
LAGGARD = 3


@contextmanager
def chain(setup: Setup) -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory() as scratch, chain_for(setup, Path(scratch)) as cluster:
        yield cluster


def height(cluster: Cluster, node: int) -> int:
    return int(Api(cluster.home, node).status()["height"])


def catch_up(engine: str) -> None:
    """The laggard misses a job, then fetches it. Growth is that of four nodes at full load."""
    for work, requests in JOBS.items():
        with chain(Setup(work=work, engine=engine, down=1)) as cluster:
            missed = drive(cluster, work, requests)
            target = height(cluster, 0)
            cluster.start([LAGGARD])
            started = time.perf_counter()
            while height(cluster, LAGGARD) < target:
                time.sleep(0.05)
            fetched = missed.writes / (time.perf_counter() - started)
            full = drive(cluster, work, requests // 2)
        growth = full.writes / full.seconds
        print(
            f"{work}: {missed.committed_bytes / MIB:,.0f} MiB committed with one node dead, peak "
            f"{missed.peak_memory / 1e6:.0f} MB; catch-up {fetched:,.0f}/s, "
            f"growth {growth:,.0f}/s, ratio {fetched / growth:.1f}",
            flush=True,
        )


def age(engine: str) -> None:
    figures = []
    with chain(Setup(work="idle", engine=engine)) as cluster:
        for blocks in (1_000, 10_000):
            drive(cluster, "idle", blocks - height(cluster, 0), pause=False)
            starts = []
            for _ in range(5):
                cluster.kill([0])
                started = time.perf_counter()
                cluster.start([0])
                height(cluster, 0)
                starts.append(time.perf_counter() - started)
            latency = statistics.median(drive(cluster, "idle", 200).latencies)
            figures.append((statistics.median(starts), latency))
            print(
                f"{blocks:,} blocks: start-up {figures[-1][0]:.2f} s, p50 {latency * 1000:.1f} ms"
            )
    start_up, latency = (old / young for young, old in zip(*figures, strict=True))
    print(f"ratios: start-up {start_up:.2f}, latency {latency:.2f}")


if __name__ == "__main__":
    sections = {"catch-up": catch_up, "age": age}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=" or ".join(sections))
    parser.add_argument("--engine", default="acs")
    arguments = parser.parse_args()
    for name in arguments.sections or sections:
        sections[name](arguments.engine)

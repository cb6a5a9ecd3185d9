"""Memory with a dead peer, the speed of catch-up, and what a long chain costs.

python benchmarks/recovery.py [catch-up] [age] [--engine leader] [--scale FACTOR]
"""

import argparse
import statistics
import time

from bbext_chain.ledger.genesis import MIB
from bbext_lab.bench.api import Api
from bbext_lab.bench.chain import Chain, Setup, running
from bbext_lab.bench.driver import drive
from bbext_lab.bench.load import Job

JOBS = {"large": 1000, "records": 300, "signed": 200}
LAGGARD = 3


def height(chain: Chain, node: int) -> int:
    return int(Api(chain.cluster.home, node).status()["height"])


def catch_up(engine: str | None, scale: float) -> None:
    """The laggard misses a job, then fetches it. Growth is that of four nodes at full load."""
    for work, usual in JOBS.items():
        requests = max(round(usual * scale), 2)
        with running(Setup(engine=engine, down=1)) as chain:
            missed = drive(chain, Job(work, range(LAGGARD), requests))
            target = height(chain, 0)
            chain.cluster.start([LAGGARD])
            started = time.perf_counter()
            while height(chain, LAGGARD) < target:
                time.sleep(0.05)
            fetched = missed.writes / (time.perf_counter() - started)
            full = drive(chain, Job(work, range(4), requests // 2))
        growth = full.writes_per_second
        print(
            f"{work}: {missed.committed_bytes / MIB:,.0f} MiB committed with one node dead, peak "
            f"{missed.peak_memory / 1e6:.0f} MB; catch-up {fetched:,.0f}/s, "
            f"growth {growth:,.0f}/s, ratio {fetched / growth:.1f}",
            flush=True,
        )


def age(engine: str | None, scale: float) -> None:
    figures = []
    with running(Setup(engine=engine)) as chain:
        for blocks in (round(1_000 * scale), round(10_000 * scale)):
            drive(chain, Job("idle", range(4), max(blocks - height(chain, 0), 1), pause=False))
            starts = []
            for _ in range(5):
                chain.cluster.kill([0])
                started = time.perf_counter()
                chain.cluster.start([0])
                height(chain, 0)
                starts.append(time.perf_counter() - started)
            job = Job("idle", range(4), max(round(200 * scale), 1))
            latency = statistics.median(drive(chain, job).latencies)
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
    parser.add_argument("--engine")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies each job")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"there is no section {unknown.pop()}")
    for name in arguments.sections or sections:
        sections[name](arguments.engine, arguments.scale)

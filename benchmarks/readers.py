"""Commit latency beside each kind of reader, over the latency just before and after it.

python benchmarks/readers.py [--seconds 8] [--nodes 4]
"""

import argparse
import itertools
import multiprocessing
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from multiprocessing.synchronize import Event
from pathlib import Path

import httpx

from bbext_chain import State
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.kv import KeyValueStore, encode_writes
from bbext_client import Client
from bbext_tools.audit import audit
from bbext_tools.backup import backup
from bbext_tools.cluster import Cluster, free_base_port
from bbext_tools.dealer import Plan, create_chain

QUERY_SECONDS = 5
Reader = Callable[[Cluster, httpx.Client], object]

_processes = multiprocessing.get_context("fork")


class SlowQueries(KeyValueStore):
    def query(self, path: str, state: State) -> bytes:
        end = time.monotonic() + QUERY_SECONDS
        if path == "sleep":
            time.sleep(QUERY_SECONDS)
        while time.monotonic() < end:
            pass
        return b"done"


def install_application(scratch: Path) -> None:
    """Make `SlowQueries` look installed, here and in the nodes."""
    (info := scratch / "slow-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: slow\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[bbext.apps]\nslow = readers:SlowQueries\n")
    sys.path.append(str(scratch))
    os.environ["PYTHONPATH"] = os.pathsep.join([str(scratch), str(Path(__file__).resolve().parent)])


def back_up(cluster: Cluster, _: httpx.Client) -> None:
    backup(cluster.folder(0), cluster.home / "backup.db")
    (cluster.home / "backup.db").unlink()


def getting(route: str) -> Reader:
    return lambda _, http: http.get(route).raise_for_status()


READERS: dict[str, tuple[Reader, int]] = {
    "a query that sleeps": (getting("/v1/query?path=sleep"), 1),
    "a query that computes": (getting("/v1/query?path=compute"), 1),
    "eight such queries": (getting("/v1/query?path=compute"), 8),
    "an audit": (lambda cluster, _: audit(cluster.folder(0)), 1),
    "a backup": (back_up, 1),
    "listing keys": (getting("/v1/keys?limit=1000"), 1),
}


def keep_reading(read: Reader, cluster: Cluster, stop: Event) -> None:
    with httpx.Client(base_url=cluster.url(0), timeout=60, trust_env=False) as http:
        while not stop.is_set():
            read(cluster, http)


def fill(client: Client) -> None:
    """20,000 keys, of which the first thousand have 40 versions more, and 32 MiB of values."""
    for first in [*range(0, 20_000, 1000), *[0] * 40]:
        client.submit(encode_writes((f"key{first + i:05}", bytes(100)) for i in range(1000)))
    for number in range(32):
        client.submit(encode_writes([(f"large{number}", os.urandom(MIB))]))


def latency(client: Client, seconds: float) -> tuple[float, float]:
    """The median and the longest."""
    times = [time.perf_counter()]
    while times[-1] < times[0] + seconds:
        client.submit(encode_writes([("written", os.urandom(250))]))
        times.append(time.perf_counter())
    spans = [after - before for before, after in itertools.pairwise(times)]
    return statistics.median(spans), max(spans)


def measure(cluster: Cluster, client: Client, seconds: float) -> None:
    wal = cluster.folder(0) / "data/chain.db-wal"
    before, _ = latency(client, seconds / 2)
    for name, (read, count) in READERS.items():
        stop, size = _processes.Event(), wal.stat().st_size
        readers = [
            _processes.Process(target=keep_reading, args=(read, cluster, stop), daemon=True)
            for _ in range(count)
        ]
        for reader in readers:
            reader.start()
        median, longest = latency(client, seconds)
        stop.set()
        for reader in readers:
            reader.join()
            if reader.exitcode:
                sys.exit(f"{name} failed")
        grown = wal.stat().st_size
        after, _ = latency(client, seconds / 2)
        usual, before = (before + after) / 2, after
        print(
            f"{name:22} {median / usual:5.2f} times {usual * 1000:.1f} ms; "
            f"longest {longest * 1000:.0f} ms; WAL {size / MIB:.0f} to {grown / MIB:.0f} MiB",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=8)
    parser.add_argument("--nodes", type=int, default=4)
    arguments = parser.parse_args()
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        install_application(scratch)
        home, nodes = scratch / "chain", arguments.nodes
        create_chain(home, Plan(nodes=nodes, base_port=free_base_port(2 * nodes), app="slow"))
        cluster = stack.enter_context(Cluster(home))
        cluster.start()
        client = stack.enter_context(Client(home, node=0, timeout=60))
        fill(client)
        measure(cluster, client, arguments.seconds)


if __name__ == "__main__":
    main()

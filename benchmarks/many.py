"""Many real nodes on loopback: what it costs to start them, and what an idle write costs each.

python benchmarks/many.py --nodes 64 . ../release
python benchmarks/many.py --nodes 16 .venv/bin/bbext '. --curve bls12-381'

Each subject is a source tree or a `bbext` executable, with any options for its `init`. A tree runs
on this Python's libraries. One node runs first, so that no figure includes compiling the source.
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import fmean, median

from bbext_client import Client
from bbext_tools.cluster import Cluster, free_base_port

PATIENCE = 900
QUIET_SECONDS = 2
"""Each link has one heartbeat in this time, so it shows what a chain costs that does nothing."""


def program(path, scratch):
    """The command that stands for `bbext`. A tree is copied, so that nothing is written to it."""
    plain = ["env", "-u", "PYTHONDONTWRITEBYTECODE", "-u", "PYTHONPATH"]
    if not path.is_dir():
        return [*plain, str(path.absolute())]
    for package in (path / "bbext_chain", *path.glob("[nps]*/bbext_*")):
        shutil.copytree(package, scratch / "source" / package.name)
    return [*plain, f"PYTHONPATH={scratch / 'source'}", sys.executable, "-P", "-m", "bbext_node"]


def make_cluster(bbext, home, n, options):
    layout = ["--nodes", str(n), "--base-port", str(free_base_port(2 * n)), "--home", str(home)]
    subprocess.run([*bbext, "init", *layout, *options], check=True, stdout=subprocess.DEVNULL)
    return Cluster(home, lambda _, folder: [*bbext, "node", "--home", str(folder)])


def cpu_seconds(cluster):
    """Of one node, on average. This is how Linux numbers the CPU clock of another process."""
    return fmean(time.clock_gettime(~node.pid << 3 | 2) for node in cluster.processes.values())


def mebibytes(cluster, field):
    """Of one node, on average."""
    sizes = []
    for node in cluster.processes.values():
        lines = Path(f"/proc/{node.pid}/smaps_rollup").read_text().splitlines()
        sizes += (int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))
    return fmean(sizes) / 1024


def wait_until_all_have(cluster, height):
    """And until each is linked to all the others."""
    deadline = time.monotonic() + PATIENCE
    for node in cluster.nodes:
        cluster.wait_until_listening(node)
        with Client(cluster.home, node=cluster.url(node), timeout=PATIENCE) as client:
            while (status := client.status())["height"] < height or not all(
                peer["connected"] for peer in status["peers"]
            ):
                if time.monotonic() > deadline:
                    raise TimeoutError(f"node {node} is behind, or lacks a link")
                time.sleep(0.5)


def quiet_cost(cluster):
    """Wait until the nodes' work stops falling, and return what each then spends a second."""
    least = float("inf")
    while True:
        before = cpu_seconds(cluster)
        time.sleep(QUIET_SECONDS)
        rate = (cpu_seconds(cluster) - before) / QUIET_SECONDS
        if rate > 0.8 * least:
            return min(rate, least)
        least = rate


def measure(cluster, writes):
    began = time.monotonic()
    for node in cluster.nodes:
        cluster.spawn(node)
    cluster.wait_until_listening(0)
    with Client(cluster.home, node=cluster.url(0), timeout=PATIENCE) as client:
        height = client.put("first", b"commit").height
        yield "To the first commit, s", time.monotonic() - began
        yield "CPU of a node until then, s", cpu_seconds(cluster)
        wait_until_all_have(cluster, height)
        yield "CPU of a node until all are linked, s", cpu_seconds(cluster)
        yield "CPU of a node at rest, ms a second", (at_rest := 1000 * quiet_cost(cluster))
        before, since, latencies = cpu_seconds(cluster), time.monotonic(), []
        for write in range(writes):
            began = time.monotonic()
            client.put(f"idle/{write}", b"value")
            latencies.append(time.monotonic() - began)
            # The slowest nodes finish the block meanwhile.
            time.sleep(latencies[-1] / 2)
        spent, elapsed = 1000 * (cpu_seconds(cluster) - before), time.monotonic() - since
        yield "CPU of a node for an idle write, ms", spent / writes
        yield "The same, less its CPU at rest meanwhile, ms", (spent - at_rest * elapsed) / writes
        yield "Median time of an idle write, s", median(latencies)
    yield "Resident memory of a node, MiB", mebibytes(cluster, "Rss")
    yield "The same with shared pages divided, MiB", mebibytes(cluster, "Pss")


def run(subject, n, writes):
    path, *options = shlex.split(subject)
    with tempfile.TemporaryDirectory() as folder:
        bbext = program(Path(path), scratch := Path(folder))
        with make_cluster(bbext, scratch / "one", 1, options) as cluster:
            cluster.start()
            with Client(cluster.home, timeout=PATIENCE) as client:
                client.put("warm", b"up")
        with make_cluster(bbext, scratch / "many", n, options) as cluster:
            return dict(measure(cluster, writes))


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("subjects", nargs="*", default=[os.path.relpath(Path(__file__).parents[1])])
    parser.add_argument("--nodes", type=int, default=16)
    parser.add_argument("--writes", type=int, default=10)
    arguments = parser.parse_args()
    results = [run(subject, arguments.nodes, arguments.writes) for subject in arguments.subjects]
    print(f"| n = {arguments.nodes} | {' | '.join(arguments.subjects)} |")
    print("|---|" + "--:|" * len(results))
    for name in results[0]:
        print(f"| {name} | {' | '.join(f'{result[name]:.2f}' for result in results)} |")


if __name__ == "__main__":
    main()

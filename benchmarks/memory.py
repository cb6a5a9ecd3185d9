"""Each node's resident memory at every tenth of a long run of small blocks.

    python benchmarks/memory.py [--blocks 100000] [--nodes 2] [--folder /dev/shm]

Each block holds one small write, and the nodes take the writes in rotation.
"""

import argparse
from pathlib import Path

from bbext_lab.bench.api import Api
from bbext_lab.bench.chain import Chain, Setup, running
from bbext_lab.bench.driver import cpu_seconds, drive
from bbext_lab.bench.load import Job
from bbext_node.home.folder import DATABASE


def resident_megabytes(pid: int) -> float:
    kibibytes = Path(f"/proc/{pid}/status").read_text().partition("\nVmRSS:")[2].split()[0]
    return int(kibibytes) * 1024 / 1e6


def height(chain: Chain) -> int:
    return int(Api(chain.cluster.home, 0).status()["height"])


def measure(setup: Setup, blocks: int) -> None:
    rows = []
    with running(setup) as chain:
        pids = chain.pids.values()
        print("   blocks  database MB  CPU ms a block  resident MB by node")
        for tenth in range(1, 11):
            start, cpu = height(chain), cpu_seconds(pids)
            drive(chain, Job("idle", setup.up, max(blocks * tenth // 10 - start, 1), pause=False))
            end = height(chain)
            each = (cpu_seconds(pids) - cpu) / len(pids) / (end - start) * 1000
            stored = (chain.cluster.folder(0) / DATABASE).stat().st_size / 1e6
            rows.append([resident_megabytes(pid) for pid in pids])
            memory = "  ".join(f"{megabytes:.1f}" for megabytes in rows[-1])
            print(f"{end:9,}  {stored:11.1f}  {each:14.2f}  {memory}", flush=True)
    growth = max(last - first for first, last in zip(rows[0], rows[-1], strict=True))
    print(f"the most that a node grew after the first tenth: {growth:.1f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=100_000)
    parser.add_argument("--nodes", type=int, default=2)
    parser.add_argument("--folder", type=Path, help="where the chain is kept during the run")
    given = parser.parse_args()
    measure(Setup(nodes=given.nodes, folder=given.folder), given.blocks)

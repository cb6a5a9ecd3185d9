"""The bytes that the asynchronous extensions send at 1 MiB, and the two accumulators compared.

    python benchmarks/async_cost.py

Bytes are those of serialised messages, oracles included, and are the same on every machine.
Exits with 1 if a figure is over its target.
"""

import sys
from collections.abc import Iterable
from functools import partial
from itertools import product
from random import Random
from statistics import mean
from time import process_time
from timeit import repeat
from typing import Any

from bbext_chain import Committee, make_accumulator
from bbext_chain.crypto.accumulator import Claim
from bbext_chain.crypto.bilinear import generate_key
from bbext_chain.sim import Report, simulate
from bbext_chain.sim.asynchronous.adversaries import ADVERSARIES

MIB = 2**20
NODES = (4, 7, 16, 31, 64)
WITNESS_NODES = (2, 3, 4, 16, 64, 256)


def run(protocol: str, n: int, **options: Any) -> Report:
    report = simulate(protocol, nodes=n, size=MIB, **options)
    if report.breaches:
        sys.exit(f"{protocol}, n = {n}, {options}: {'; '.join(report.breaches)}")
    return report


def total(protocol: str, n: int, **options: Any) -> float:
    return run(protocol, n, **options).honest_bytes / ((n - 1) * MIB)


def busiest(n: int, mode: str = "shards") -> float:
    return run("async-rb", n, mode=mode).busiest_node_bytes / MIB


def worst(n: int, modes: Iterable[str] = ("whole", "shards", "eager")) -> float:
    """Timers fire at once and parties leave at their output, which draws the most shards."""
    hostile = {"schedule": "early-timers", "close": "early", "accumulator": "merkle"}
    return max(
        total("async-rb", n, mode=mode, adversary=adversary, **hostile)
        for mode, adversary in product(modes, ADVERSARIES)
    )


RB = partial(total, "async-rb")
BA = partial(total, "async-ba")
ROWS = (
    ("`whole`, no faults", RB, 1.03),
    ("`whole`, t silent, closed", partial(RB, adversary="silent", close="idle"), 1.72),
    ("`relay`, no faults", partial(RB, mode="relay"), 1.03),
    ("`relay`, busiest node over l", partial(busiest, mode="relay"), 1.55),
    (
        "`relay`, t silent, closed",
        partial(RB, mode="relay", adversary="silent", close="idle"),
        None,
    ),
    ("`relay`, worst adversary", partial(worst, modes=["relay"]), 4.1),
    ("`shards`, no faults", partial(RB, mode="shards"), 1.55),
    ("`shards`, busiest node over l", busiest, 3.1),
    ("`eager`, no faults", partial(RB, mode="eager"), 4.1),
    ("Worst adversary, outside `relay`", worst, 4.1),
    ("BA, equal inputs", BA, 0.05),
    ("BA, one input differs", partial(BA, inputs="one-differs"), 4.1),
    ("BA, `eager`", partial(BA, mode="eager"), 4.1),
    ("`whole`, no faults, `signed` oracle", partial(RB, broadcast="signed"), None),
)


def print_row(cells: Iterable[object]) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_head(*cells: object) -> None:
    print()
    print_row(cells)
    print("|---" * len(cells) + "|")


def byte_table() -> bool:
    print_head("Bytes over (n - 1)l", *(f"n = {n}" for n in NODES), "Target")
    met = True
    for name, measure, target in ROWS:
        figures = [measure(n) for n in NODES]
        print_row((name, *(f"{figure:.3f}" for figure in figures), target or ""))
        met &= target is None or max(figures) <= target
    return met


def witness_cost(name: str, n: int) -> tuple[float, float, float]:
    """A witness's mean size, and the CPU milliseconds to make one and to verify one."""
    accumulator = make_accumulator(name, generate_key(n, Random(0).getrandbits(250)))
    shards = [Random(index).randbytes(MIB // Committee.of(n).quorum) for index in range(n)]
    commitment, witness = accumulator.accumulate(shards)
    verify = partial(accumulator.verify, commitment, n, [Claim(0, shards[0], witness(0))])
    make_ms, verify_ms = (
        1000 * min(repeat(call, timer=process_time, number=1, repeat=9))
        for call in (partial(witness, 0), verify)
    )
    return mean(len(witness(index)) for index in range(n)), make_ms, verify_ms


def witness_table() -> None:
    print_head("Witness", *(f"n = {n}" for n in WITNESS_NODES))
    for name in ("bilinear", "merkle"):
        sizes, making, verifying = zip(*(witness_cost(name, n) for n in WITNESS_NODES), strict=True)
        print_row((f"`{name}`, mean bytes", *(f"{size:.0f}" for size in sizes)))
        print_row((f"`{name}`, ms to make", *(f"{ms:.3f}" for ms in making)))
        print_row((f"`{name}`, ms to verify", *(f"{ms:.3f}" for ms in verifying)))


def saving_table() -> None:
    nodes = (4, 16, 64)
    print_head("Bytes saved by `bilinear`, `shards` mode", *(f"n = {n}" for n in nodes))
    for size in (2**10, 2**14, MIB):
        sent = partial(simulate, "async-rb", size=size, mode="shards")
        ratios = (
            sent(nodes=n).honest_bytes / sent(nodes=n, accumulator="merkle").honest_bytes
            for n in nodes
        )
        print_row((f"l = {size // 1024:,} KiB", *(f"{1 - ratio:.1%}" for ratio in ratios)))


if __name__ == "__main__":
    targets_met = byte_table()
    witness_table()
    saving_table()
    sys.exit(0 if targets_met else 1)

"""The chain on loopback, across sizes, engines and accumulators, and with a node down.

    python benchmarks/chain.py [SECTION ...] [--work NAME] [--scale FACTOR]

Each row is one run of what `bbext bench` runs. Leave the machine otherwise idle.
"""

import argparse
from collections.abc import Iterator

from bbext_lab.bench.chain import Setup
from bbext_lab.bench.report import Report, table
from bbext_lab.bench.run import measure
from bbext_lab.bench.works import WORKS

Rows = Iterator[tuple[str, Report]]


def down(work: str, scale: float) -> Rows:
    calm, short = (measure(Setup(down=down), work, scale=scale) for down in (0, 1))
    yield work, calm
    yield f"{work}, one down ({short.figure / calm.figure:.0%})", short


def sizes(work: str, scale: float) -> Rows:
    for nodes in (7, 10, 16):
        yield f"{work}, n = {nodes}", measure(Setup(nodes=nodes), work, scale=scale * 2 / nodes)


def engines(work: str, scale: float) -> Rows:
    for engine in ("fast", "acs", "leader"):
        yield f"{work}, {engine}", measure(Setup(engine=engine), work, scale=scale / 2)


def accumulators(work: str, scale: float) -> Rows:
    yield f"{work}, merkle", measure(Setup(accumulator="merkle"), work, scale=scale)
    yield f"{work}, bilinear on py_ecc", measure(Setup(py_ecc=True), work, scale=scale / 4)


def tenfold(work: str, scale: float) -> Rows:
    usual, large = (measure(Setup(), work, scale=times * scale) for times in (1, 10))
    time = large.seconds / usual.seconds
    memory = large.peak_memory_bytes / usual.peak_memory_bytes
    yield f"{work}: {time:.1f} times the time, {memory:.1f} times the memory", large


SECTIONS = {f.__name__: f for f in (down, sizes, engines, accumulators, tenfold)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--work", action="append", choices=WORKS, help="by default, all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies each job")
    given = parser.parse_args()
    if unknown := set(given.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    for name in given.sections or SECTIONS:
        rows = [row for work in given.work or WORKS for row in SECTIONS[name](work, given.scale)]
        print(f"\n{name}\n\n{table(rows)}", flush=True)

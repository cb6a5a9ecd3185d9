"""The chain on loopback, and across sizes, engines and accumulators.

    python benchmarks/chain.py [SECTION ...]      all sections by default

Each row is one run of what `bbext bench` runs. Leave the machine otherwise idle.
"""

import sys
from collections.abc import Iterator

from bbext_lab.bench.chain import Setup
from bbext_lab.bench.report import Report, table
from bbext_lab.bench.run import measure

Rows = Iterator[tuple[str, Report]]

LOADS = ("signed", "records", "large")


def loads() -> Rows:
    for work in (*LOADS, "idle"):
        up, down = measure(Setup(), work), measure(Setup(down=1), work)
        yield work, up
        yield f"{work}, one down ({down.figure / up.figure:.0%})", down


def sizes() -> Rows:
    for work in (*LOADS, "idle"):
        for nodes in (7, 10, 16):
            yield f"{work}, n = {nodes}", measure(Setup(nodes=nodes), work, scale=2 / nodes)


def engines() -> Rows:
    for work in (*LOADS, "idle"):
        for engine in ("acs", "leader"):
            yield f"{work}, {engine}", measure(Setup(engine=engine), work, scale=0.5)


def accumulators() -> Rows:
    for work in ("large", "idle"):
        yield f"{work}, merkle", measure(Setup(accumulator="merkle"), work)
        yield f"{work}, bilinear on py_ecc", measure(Setup(py_ecc=True), work, scale=0.25)


def tenfold() -> Rows:
    for work in LOADS:
        usual, large = measure(Setup(), work), measure(Setup(), work, scale=10)
        time = large.seconds / usual.seconds
        memory = large.peak_memory_bytes / usual.peak_memory_bytes
        yield f"{work}: {time:.1f} times the time, {memory:.1f} times the memory", large


SECTIONS = {f.__name__: f for f in (loads, sizes, engines, accumulators, tenfold)}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"the sections are: {', '.join(SECTIONS)}")
    for name in sys.argv[1:] or SECTIONS:
        print(f"\n{name}\n\n{table(list(SECTIONS[name]()))}", flush=True)

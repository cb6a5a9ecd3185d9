"""The chain against its targets, and across sizes, engines and accumulators.

    python benchmarks/chain.py [SECTION ...]      all sections by default; `capped` needs root

Each row is one run of what `bbext bench` runs. Leave the machine otherwise idle.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

from bbext_lab.bench.run import Report, Setup, measure, table

Rows = Iterator[tuple[str, Report]]

LOADS = ("signed", "records", "large")
LINK_MBIT = 50
PLOT = Path(__file__).parent.parent / "docs/img/capped_links.png"


def targets() -> Rows:
    for work in (*LOADS, "idle"):
        up, down = measure(Setup(work=work)), measure(Setup(work=work, down=1))
        yield work, up
        yield f"{work}, one down ({down.figure / up.figure:.0%})", down


def capped() -> Rows:
    reports = {}
    for nodes in (4, 7):
        for mode, scale in (("whole", 1.0), ("eager", 0.25)):
            setup = Setup(work="large", nodes=nodes, mode=mode, link_mbit=LINK_MBIT, scale=scale)
            reports[nodes, mode] = measure(setup)
        gain = reports[nodes, "whole"].figure / reports[nodes, "eager"].figure
        yield f"n = {nodes}, whole ({gain:.1f} times eager)", reports[nodes, "whole"]
        yield f"n = {nodes}, eager", reports[nodes, "eager"]
    plot(reports)


def sizes() -> Rows:
    for work in (*LOADS, "idle"):
        for nodes in (7, 10, 16):
            yield f"{work}, n = {nodes}", measure(Setup(work=work, nodes=nodes, scale=2 / nodes))


def engines() -> Rows:
    for work in (*LOADS, "idle"):
        yield f"{work}, leader", measure(Setup(work=work, engine="leader", scale=0.5))


def accumulators() -> Rows:
    for work in ("large", "idle"):
        yield f"{work}, merkle", measure(Setup(work=work, accumulator="merkle"))
        yield f"{work}, bilinear on py_ecc", measure(Setup(work=work, py_ecc=True, scale=0.25))


def tenfold() -> Rows:
    for work in LOADS:
        usual, large = measure(Setup(work=work)), measure(Setup(work=work, scale=10))
        time = large.seconds / usual.seconds
        memory = large.peak_memory_bytes / usual.peak_memory_bytes
        yield f"{work}: {time:.1f} times the time, {memory:.1f} times the memory", large


def plot(reports: dict[tuple[int, str], Report]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 2.6), dpi=110, layout="constrained")
    axes = figure.subplots()
    names = {"whole": "shards on demand", "eager": "as in the paper"}
    bars = axes.barh(
        [f"{nodes} nodes, {names[mode]}" for nodes, mode in reports],
        [100 * report.ratio for report in reports.values()],
        color=["#1f6fb2" if mode == "whole" else "#6b7785" for _, mode in reports],
    )
    rates = [f"{report.figure:.1f} MiB/s" for report in reports.values()]
    axes.bar_label(bars, rates, label_type="center", color="white")
    axes.axvline(100, color="black", linewidth=1, linestyle="--")
    axes.invert_yaxis()
    axes.set_xlim(0, 108)
    axes.set_xlabel("committed data, % of what the links can carry")
    axes.set_title(f"1 MiB values over {LINK_MBIT} Mbit/s uplinks", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(PLOT)


SECTIONS = {f.__name__: f for f in (targets, capped, sizes, engines, accumulators, tenfold)}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"the sections are: {', '.join(SECTIONS)}")
    for name in sys.argv[1:] or SECTIONS:
        print(f"\n{name}\n\n{table(list(SECTIONS[name]()))}", flush=True)

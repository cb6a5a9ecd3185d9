"""Latency against load, for the ledger, the ABCI bridge and CometBFT. Needs root and matplotlib.

    make test-interop        # builds the programs
    python -m benchmarks.latency [--seconds S]

Writes of 100 KB fall due at four nodes in rotation, whatever the chain does. The links and the
ABCI application are those of `benchmarks.comet`. This draws the picture in docs/benchmarks.md.
"""

import argparse
import json
import math
import statistics
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from bbext_lab.bench.chain import Setup, running
from bbext_lab.bench.driver import warm_up
from bbext_lab.bench.load import Job, Load
from bbext_lab.bench.works import WORKS
from benchmarks import comet
from interop.real import BIN, run

NODES, SIZE = 4, WORKS["medium"].value_bytes
RATES = (2, 4, 8, 12, 24, 39, 50, 62)
OVERLOADED_SECONDS = 4
"""A curve ends with the first median above this."""
PLOT = Path(__file__).parent.parent / "docs/img/latency.png"


def ledger(seconds):
    with running(Setup(nodes=NODES, links=comet.LINKS)) as chain:
        warm_up(chain)
        for rate in RATES:
            with Load(chain, Job("medium", range(NODES), round(rate * seconds), rate=rate)) as load:
                load.wait(drain=True)
            yield rate, [commit.done - commit.sent for commit in load.commits]


def abci(system, seconds):
    with comet.running(system, NODES, {}, comet.BLOCK_MIB) as (_, urls):
        for rate in RATES:
            options = ["-for", f"{seconds}s", "-size", SIZE, "-rate", rate]
            done = json.loads(run(BIN / "load", *options, *urls))
            yield rate, done["latencies"] + [math.inf] * (done["sent"] - len(done["latencies"]))


CURVES = {
    "bbext-chain, its own ledger": (ledger, "#1f6fb2", "-"),
    "bbext-chain, ABCI": (partial(abci, "bbext"), "#1f6fb2", "--"),
    "CometBFT 0.38, tuned": (partial(abci, "tuned"), "#b2501f", "-"),
    "CometBFT 0.38, no gossip": (partial(abci, "no-gossip"), "#b2501f", "--"),
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seconds", type=float, default=10, metavar="S", help="at each rate")
    seconds = parser.parse_args().seconds
    figure = Figure(figsize=(7, 3.4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for name, (measure, colour, style) in CURVES.items():
        points = []
        for rate, latencies in (results := measure(seconds)):
            median = statistics.median(latencies)
            print(f"{name}, {rate} a second: median {median:.2f} s, worst {max(latencies):.2f} s")
            points.append((rate * SIZE / 1e6, min(median, 10 * OVERLOADED_SECONDS)))
            if median > OVERLOADED_SECONDS:
                results.close()
        axes.plot(*zip(*points, strict=True), style, marker="o", color=colour, label=name)
    axes.set(xlim=(0, None), ylim=(0, OVERLOADED_SECONDS))
    axes.set(xlabel="load, MB a second", ylabel="median seconds to commit")
    axes.set_title("Writes of 100 KB, on 50 Mbit/s uplinks 50 ms apart", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    figure.savefig(PLOT)


if __name__ == "__main__":
    main()

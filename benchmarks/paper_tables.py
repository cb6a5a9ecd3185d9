"""The paper's two tables as measured bytes, with a plot.

    python benchmarks/paper_tables.py [--plot docs/img/paper_tables.png]

Each figure is the serialised bytes that honest parties send in one simulated run, over n·l. The
run is the protocol's costly case: all shards sent, as in the paper, or else t faulty parties who
ask for all that they can get. Two baselines that the library leaves out are defined here: the
naive agreement, and Ganesh and Patra's without the fix. Needs matplotlib (the `plots` extra).
"""

import argparse
import gc
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from msgspec import Meta

from bbext_chain import Context, Message, Party, Step, Suite, Wait
from bbext_chain.extension.errorfree.async_ba import ErrorFreeAsyncAgreement
from bbext_chain.extension.sync.ganesh_patra import GaneshPatraAgreement, majority_of
from bbext_chain.extension.sync.inbox import Value
from bbext_chain.extension.sync.scripted import NO, YES, Result, Script, Scripted
from bbext_chain.extension.sync.shards import COMMITMENT, HAPPY, Need
from bbext_chain.sim.catalogue import make_case, run_case
from bbext_chain.sim.paper.scenarios import PROTOCOLS, sync_suite
from bbext_chain.sim.paper.stage import PaperStage
from bbext_chain.sim.scenario import Report

KIB, MIB = 2**10, 2**20
NODES = (4, 7, 16, 31, 64)
SIZES = (KIB, 16 * KIB, 256 * KIB, MIB, 4 * MIB)
SWEEP_NODES, SWEEP_SIZE = 16, MIB
NAIVE, UNFIXED, FIXED = "naive", "ganesh-patra-ba, no fix", "ganesh-patra-ba"
COMMON_COIN = "errorfree-async-ba, common coin"


class NaiveAgreement(Scripted):
    """Agree on a hash, and on whether anyone has its value. Whoever lacks it asks everyone."""

    messages = (Value, Need)

    def __init__(self, context: Context, suite: Suite) -> None:
        super().__init__(context)
        for key in (COMMITMENT, HAPPY):
            self.children[key] = sync_suite(context, suite).agreement(context.child(key))

    def on_message(self, peer: int, message: Any) -> Step[Result]:
        return self.inbox.add(peer, message)

    def script(self, value: Result) -> Script:
        own = sha256(value).digest()
        agreed = (yield {COMMITMENT: own})[COMMITMENT]
        if agreed != own:
            yield Step.broadcast(Need())
        if (yield {HAPPY: YES if agreed == own else NO})[HAPPY] != YES:
            return None
        if agreed == own:
            yield Step.send(self.inbox[Need], Value(value))
        yield Wait.ROUND
        candidates = (value, *(answer.value for answer in self.inbox[Value].values()))
        return next((found for found in candidates if sha256(found).digest() == agreed), None)


class Unhappy(Message, tag=2):
    pass


class Request(Message, tag=3):
    data_shards: Annotated[int, Meta(ge=1)]


class Unfixed(GaneshPatraAgreement):
    """Steps 4 to 7 as first published: each unhappy party names the code that it wants."""

    messages = (*GaneshPatraAgreement.messages, Unhappy, Request)

    def __init__(self, context: Context, suite: Suite) -> None:
        super().__init__(context, sync_suite(context, suite).broadcast, suite.max_value)

    def on_message(self, peer: int, message: Any) -> Step[Result]:
        if isinstance(message, Unhappy | Request):
            return self.inbox.add(peer, message)
        return super().on_message(peer, message)

    def help_the_unhappy(self, value: Result, partners: dict[int, int]) -> Script:
        if value is None:
            yield Step.broadcast(Unhappy())
        yield Wait.ROUND
        helpers = self.helpers(self.inbox[Unhappy].keys() & partners.keys(), partners)
        yield self.request(value, helpers)
        yield Wait.ROUND
        piece = cache(self.piece)
        for peer, request in self.inbox[Request].items():
            if value is not None and peer in partners and request.data_shards <= self.committee.n:
                yield Step.send([peer], piece(value, request.data_shards))
        yield Wait.ROUND
        return self.decode(helpers) if value is None else value

    def request(self, value: Result, helpers: set[int]) -> Step[Result]:
        return Step.send(sorted(helpers) if value is None else (), Request(majority_of(helpers)))


class Greedy(Unfixed):
    """The paper's attack: ask everyone for a shard as long as the value."""

    def request(self, value: Result, helpers: set[int]) -> Step[Result]:
        return Step.send(self.context.others, Request(1))


def on_a_common_coin(context: Context, suite: Suite) -> ErrorFreeAsyncAgreement:
    """Local coins are too slow for large n. The coin changes no message that holds a shard."""
    return ErrorFreeAsyncAgreement(context, suite.broadcast, suite.agreement, suite.max_value)


def run(protocol: str, nodes: int, size: int) -> Report:
    if protocol == FIXED:
        return run_case(make_case(FIXED, nodes=nodes, size=size, adversary="false-need"))
    if protocol == COMMON_COIN:
        return PaperStage(
            replace(PROTOCOLS["errorfree-async-ba"], build=on_a_common_coin),
            make_case("errorfree-async-ba", nodes=nodes, size=size),
        ).perform()
    if protocol not in (NAIVE, UNFIXED):
        return run_case(make_case(protocol, nodes=nodes, size=size, mode="eager"))
    build = NaiveAgreement if protocol == NAIVE else Unfixed
    stage = PaperStage(
        replace(PROTOCOLS[FIXED], build=build),
        make_case(FIXED, nodes=nodes, size=size, adversary="false-need"),
    )
    if protocol == UNFIXED:
        for party in stage.faulty:
            stage.actors[party] = Party(Greedy(stage.contexts[party], stage.suite))
            stage.inputs[party] = b"another value"
    return replace(stage.perform(), byte_bound=None)


@cache
def cost(protocol: str, nodes: int, size: int) -> float:
    """Honest bytes over n·l."""
    gc.collect()  # The last run's parties hold up to a gigabyte, in cycles.
    report = run(protocol, nodes, size)
    if report.breaches:
        raise SystemExit(f"{protocol} at n = {nodes}, l = {size}: {'; '.join(report.breaches)}")
    return report.honest_bytes / (nodes * size)


class Row(NamedTuple):
    protocol: str
    threshold: str
    claim: str
    most_nodes: int = max(NODES)

    def over_nodes(self) -> dict[int, float]:
        return {n: cost(self.protocol, n, SWEEP_SIZE) for n in NODES if n <= self.most_nodes}

    def over_sizes(self) -> dict[int, float]:
        return {size: cost(self.protocol, SWEEP_NODES, size) for size in SIZES}


AUTHENTICATED = (
    Row("sync-ba", "n/2", "nl + A(k) + kn²"),
    Row("sync-bb", "n/2", "nl + B(k) + A(1) + kn²"),
    Row("sync-bb-majority", "2n/3", "nl/ε + B(k) + kn² + n³"),
    Row("async-ba", "n/3", "nl + A(k) + kn²"),
    Row("async-rb", "n/3", "nl + B(k) + kn²"),
    Row(FIXED, "n/2", "nl + nB(k) + kn³"),
    Row(UNFIXED, "n/2", "n²l"),
    Row(NAIVE, "n/2", "n²l"),
)
ERROR_FREE = (
    Row("errorfree-sync-ba", "n/3", "nl + nB(1) + n³"),
    Row("errorfree-sync-bb", "n/3", "nl + nB(1) + n³"),
    Row("errorfree-async-rb", "n/3", "nl + nB(1) + n³ log n"),
    Row(COMMON_COIN, "n/3", "nl + n²B(1) + nA(1) + n⁴ log n", most_nodes=31),
)


def size_label(size: int) -> str:
    return f"{size // MIB} MiB" if size >= MIB else f"{size // KIB} KiB"


def print_table(title: str, rows: Sequence[Row]) -> None:
    def line(cells: Iterable[str]) -> None:
        print("|", " | ".join(cells), "|", flush=True)

    print(f"\n{title}: over n at l = {size_label(SWEEP_SIZE)}, and over l at n = {SWEEP_NODES}\n")
    heads = ["Protocol", "t up to", "Paper's O(·)", *(f"n = {n}" for n in NODES)]
    heads += map(size_label, SIZES)
    line(heads)
    line("---" for _ in heads)
    for row in rows:
        figures = [*map(row.over_nodes().get, NODES), *row.over_sizes().values()]
        cells = ("" if figure is None else f"{figure:.2f}" for figure in figures)
        line([row.protocol, row.threshold, row.claim, *cells])


def plot(path: Path) -> None:
    from matplotlib.figure import Figure

    rows = (*AUTHENTICATED, *ERROR_FREE)
    figure = Figure(figsize=(13, 5.2), layout="constrained")
    by_size, by_nodes, the_fix = figure.subplots(1, 3)
    colours = iter(f"C{index}" for index in range(10))
    styles: dict[str, dict[str, Any]] = {
        row.protocol: {"color": "black", "linestyle": "--" if row.protocol == NAIVE else ":"}
        if row.protocol in (NAIVE, UNFIXED)
        else {"color": next(colours)}
        for row in rows
    }
    # This one lies on top of errorfree-sync-bb.
    styles["errorfree-async-rb"] |= {"linestyle": (0, (4, 4)), "fillstyle": "none"}

    def draw(axes: Any, shown: Iterable[Row], sweep: Callable[[Row], dict[int, float]]) -> None:
        for row in shown:
            points = zip(*sweep(row).items(), strict=True)
            axes.plot(*points, label=row.protocol, marker="o", ms=4, **styles[row.protocol])
        axes.grid(alpha=0.3)

    others = [row for row in rows if row.protocol != UNFIXED]
    draw(by_size, others, Row.over_sizes)
    draw(by_nodes, others, Row.over_nodes)
    draw(the_fix, (row for row in rows if row.protocol in (FIXED, UNFIXED)), Row.over_nodes)
    by_size.set(title=f"Each levels off as l grows (n = {SWEEP_NODES})", xlabel="l")
    by_size.set(xscale="log", yscale="log", ylabel="honest bytes / (n·l)")
    by_size.set_xticks(SIZES, map(size_label, SIZES))
    by_size.set_xticks([], minor=True)
    by_size.set_yticks([1, 2, 5, 10, 20, 50], ["1", "2", "5", "10", "20", "50"])
    by_nodes.set_title(f"All but naive level off in n (l = {size_label(SWEEP_SIZE)})")
    the_fix.set_title("Ganesh-Patra under t faulty requesters")
    for axes in (by_nodes, the_fix):
        axes.set(xlabel="n", xticks=NODES, ylim=(0, None))
    the_fix.legend(frameon=False)
    figure.legend(*by_size.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", type=Path, default=Path("docs/img/paper_tables.png"))
    options = parser.parse_args()
    if find_spec("matplotlib") is None:
        parser.error("the plot needs matplotlib; install bbext-chain[plots]")
    print_table("Authenticated protocols", AUTHENTICATED)
    print_table("Error-free protocols", ERROR_FREE)
    plot(options.plot)
    print(f"\nThe plot is in {options.plot}")


if __name__ == "__main__":
    main()

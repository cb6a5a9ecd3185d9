"""Commands that run protocols in the simulator."""

import json
import sys
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bbext_tools.cli.app import app, fail, printable
from bbext_tools.cli.operate import require_node_platform

if TYPE_CHECKING:
    from bbext_chain.sim.scenario import Case, Report

_PROPERTIES = ("agreement", "validity", "termination")

Seed = Annotated[int, typer.Option(help="The same seed gives the same run.")]
Runs = Annotated[int, typer.Option(min=1, help="How many schedules to run.")]


def _name(text: str) -> Any:
    return typer.Option(metavar="NAME", help=text)


@app.command()
def simulate(
    protocol: Annotated[
        str,
        typer.Argument(
            help="async-rb, async-ba, lanes, acs, fast, leader, short-rb, binary-ba, sync-ba, "
            "sync-bb, sync-bb-majority, errorfree-sync-ba, errorfree-sync-bb, errorfree-async-rb, "
            "errorfree-async-ba, ganesh-patra-ba, or an installed engine."
        ),
    ],
    nodes: Annotated[int, typer.Option(help="The number of parties, n.")] = 4,
    size: Annotated[int, typer.Option(help="The bytes in a value, proposal or batch.")] = 2**20,
    faulty: Annotated[
        int | None, typer.Option(help="How many misbehave. [default: t with an adversary, else 0]")
    ] = None,
    tolerate: Annotated[
        int | None, typer.Option(help="The t to set up for. [default: the protocol's usual]")
    ] = None,
    adversary: Annotated[
        str | None,
        _name(
            "What faulty parties do: silent, crash, equivocator, twins, and more. "
            "An unknown name lists them all."
        ),
    ] = None,
    inputs: Annotated[
        str, _name("In an agreement: equal, one-differs, split or distinct.")
    ] = "equal",
    idle: Annotated[int, typer.Option(help="In an engine or lanes: nodes with no work.")] = 0,
    schedule: Annotated[
        str,
        _name("random, early-timers, newest-first, rushing, partition, laggards or slow-payload."),
    ] = "random",
    close: Annotated[
        str, _name("When parties close and leave: never, idle, or early (at their output).")
    ] = "never",
    mode: Annotated[str, _name("whole, shards, relay or eager.")] = "whole",
    accumulator: Annotated[str, _name("bilinear or merkle.")] = "bilinear",
    broadcast: Annotated[str, _name("bracha, signed, or an installed oracle.")] = "bracha",
    agreement: Annotated[str, _name("mmr, local-coin, or an installed oracle.")] = "mmr",
    engine: Annotated[str, _name("In lanes: fast, acs, leader, or an installed engine.")] = "fast",
    batches: Annotated[int, typer.Option(help="In lanes: how many each author sends.")] = 3,
    outages: Annotated[
        int, typer.Option(help="In lanes: how often an honest node restarts or loses links.")
    ] = 0,
    seed: Seed = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Run one protocol without sockets, judge it, and count its bytes."""
    from bbext_chain.sim.catalogue import make_case, run_case

    try:
        case = make_case(
            protocol,
            nodes=nodes,
            size=size,
            faulty=faulty,
            tolerate=tolerate,
            adversary=adversary,
            inputs=inputs,
            idle=idle,
            schedule=schedule,
            close=close,
            mode=mode,
            accumulator=accumulator,
            broadcast=broadcast,
            agreement=agreement,
            engine=engine,
            batches=batches,
            outages=outages,
            seed=seed,
        )
        report = run_case(case)
    except ValueError as error:
        fail(str(error), 2)
    summary = _summarise(case, report)
    print(json.dumps(summary, indent=2) if as_json else _describe(summary))
    if report.breaches:
        fail("; ".join(report.breaches))


@app.command()
def campaign(
    runs: Runs = 1000,
    protocol: Annotated[
        list[str] | None, _name("Run only this protocol; may be repeated. [default: all]")
    ] = None,
    seed: Seed = 0,
    whole_nodes: Annotated[
        bool,
        typer.Option(
            "--whole-nodes",
            help="Run real nodes on in-memory links, with power cuts, partitions and faulty "
            "validators. Needs Linux.",
        ),
    ] = False,
    changes: Annotated[
        bool,
        typer.Option("--changes", help="With --whole-nodes: change the validators in every run."),
    ] = False,
    jobs: Annotated[
        int, typer.Option(min=1, help="With --whole-nodes: how many processes to use.")
    ] = 1,
    trace: Annotated[
        bool, typer.Option("--trace", help="With --whole-nodes: print each event as it happens.")
    ] = False,
    keep_going: Annotated[
        bool, typer.Option("--keep-going", help="With --whole-nodes: do not stop at a breach.")
    ] = False,
) -> None:
    """Run many random cases, and stop at the first breach with the command that replays it."""
    from bbext_chain.sim.campaign import run_campaign
    from bbext_chain.sim.catalogue import find_scenario, runnable_protocols

    given = {"--changes": changes, "--jobs": jobs > 1, "--trace": trace, "--keep-going": keep_going}
    for flag in filter(given.get, given if not whole_nodes else ()):
        fail(f"{flag} needs --whole-nodes", 2)
    if whole_nodes:
        if protocol:
            fail("--whole-nodes runs every engine, so it takes no --protocol", 2)
        _run_whole_nodes(range(seed, seed + runs), changes, jobs, trace, keep_going)
        return
    try:
        names = protocol or runnable_protocols(lambda why: print(why, file=sys.stderr))
        scenarios = {name: find_scenario(name) for name in names}
    except ValueError as error:
        fail(str(error), 2)
    sizes: dict[str, Counter[int]] = {name: Counter() for name in scenarios}
    for number, outcome in enumerate(run_campaign(scenarios, runs, seed), 1):
        if outcome.breaches:
            print(f"replay: {outcome.case.command}", flush=True)
            fail(f"schedule {number} of {runs}: {'; '.join(outcome.breaches)}")
        sizes[outcome.case.protocol][outcome.case.nodes] += 1
        if number % 1000 == 0 and number < runs:
            print(f"{number:,} of {runs:,}", file=sys.stderr)
    _print_sizes(sizes)
    print(f"no breach in {runs:,} schedules (seed {seed})")


@app.command()
def conform(
    broadcast: Annotated[str | None, _name("An installed short broadcast.")] = None,
    agreement: Annotated[str | None, _name("An installed binary agreement.")] = None,
    engine: Annotated[str | None, _name("An installed engine.")] = None,
    runs: Runs = 300,
    seed: Seed = 0,
) -> None:
    """Check that an oracle or an engine keeps its contract under every adversary."""
    from bbext_chain import sim

    try:
        sim.conform(broadcast=broadcast, agreement=agreement, engine=engine, runs=runs, seed=seed)
    except ValueError as error:
        fail(str(error), 2)
    except sim.ConformanceError as error:
        print(f"replay: {error.command}", flush=True)
        fail("; ".join(error.breaches))
    print(f"no breach in {runs:,} schedules (seed {seed})")


def _run_whole_nodes(seeds: range, changes: bool, jobs: int, trace: bool, keep_going: bool) -> None:
    require_node_platform()
    from bbext_lab.campaign.workers import run_schedules

    flags, runs = "--whole-nodes --changes" if changes else "--whole-nodes", len(seeds)
    sizes: defaultdict[str, Counter[int]] = defaultdict(Counter)
    broken = 0
    with closing(run_schedules(seeds, changes=changes, jobs=jobs, trace=trace)) as outcomes:
        for number, outcome in enumerate(outcomes, 1):
            if outcome.breaches:
                print(f"replay: bbext campaign {flags} --runs 1 --seed {outcome.seed}", flush=True)
                problem = f"schedule {number} of {runs}: {'; '.join(outcome.breaches)}"
                if not keep_going:
                    fail(problem)
                print(printable(problem), flush=True)
                broken += 1
            sizes["all"][outcome.nodes] += 1
            sizes["with changes"][outcome.nodes] += outcome.changes > 0
            sizes["with expiry"][outcome.nodes] += outcome.batches_expire
            if number % 100 == 0 and number < runs:
                print(f"{number:,} of {runs:,}", file=sys.stderr)
    _print_sizes(sizes)
    if broken:
        fail(f"{broken:,} of {runs:,} schedules have a breach")
    print(f"no breach in {runs:,} schedules (seed {seeds.start})")


def _print_sizes(sizes: Mapping[str, Counter[int]]) -> None:
    columns = sorted(set().union(*sizes.values()))
    print(f"{'schedules at n =':<20}" + "".join(f"{n:>6}" for n in columns))
    for name, counts in sizes.items():
        print(f"{name:<20}" + "".join(f"{counts[n]:>6}" for n in columns))


def _summarise(case: "Case", report: "Report") -> dict[str, Any]:
    from bbext_chain.sim.catalogue import find_scenario

    shown = ("protocol", "nodes", "tolerate", "faulty", "size", "adversary", "seed")
    return {
        "version": 1,
        **{name: getattr(case, name) for name in shown},
        "options": {name: getattr(case, name) for name in find_scenario(case.protocol).options},
        "faulty_parties": sorted(set(case.committee.members) - set(report.honest)),
        **{name: getattr(report, name) for name in _PROPERTIES},
        "honest_bytes": report.honest_bytes,
        "busiest_node_bytes": report.busiest_node_bytes,
        "faults": [
            {"party": party, "fault": fault, "reports": reports}
            for (party, fault), reports in sorted(report.blamed.items())
        ],
        "breaches": report.breaches,
    }


def _describe(run: dict[str, Any]) -> str:
    def share(key: str, unit: int, symbol: str) -> str:
        return f"{run[key]:,}" + (f"  ({run[key] / unit:.3f} {symbol})" if unit else "")

    culprits = ", ".join(map(str, run["faulty_parties"]))
    rows = {
        "protocol": f"{run['protocol']}, n = {run['nodes']}, t = {run['tolerate']}, "
        f"l = {run['size']:,} bytes, seed {run['seed']}",
        "options": ", ".join(f"{name} {value}" for name, value in run["options"].items()),
        "faulty": f"{culprits} ({run['adversary']})" if culprits else "none",
        **{name: "holds" if run[name] else "BROKEN" for name in _PROPERTIES},
        "honest bytes": share("honest_bytes", (run["nodes"] - 1) * run["size"], "x (n-1)l"),
        "busiest node": share("busiest_node_bytes", run["size"], "x l"),
        "reported": ", ".join(f"{fault['party']} {fault['fault']}" for fault in run["faults"]),
    }
    return "\n".join(f"{name:<14}{printable(text)}" for name, text in rows.items() if text)

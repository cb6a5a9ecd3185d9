"""The command that injects faults into a running chain."""

import secrets
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from bbext_tools.cli.app import app, fail, say
from bbext_tools.cli.operate import require_node_platform

T = TypeVar("T")

_USUAL_FAULTS = 20


@app.command()
def chaos(
    faults: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many to inject. Default: 20.")
    ] = None,
    changes: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Instead, change the validators, killing some."),
    ] = None,
    nodes: Annotated[int, typer.Option(min=4, max=31, metavar="N", help="Validators.")] = 4,
    engine: Annotated[str, typer.Option(metavar="NAME", help="fast, acs or leader.")] = "fast",
    seed: Annotated[int | None, typer.Option(metavar="S", help="Default: a random one.")] = None,
) -> None:
    """Crash, freeze, cut off and corrupt the nodes of a throwaway chain, and check its promises."""
    require_node_platform()
    from bbext_chain import registry
    from bbext_lab.chaos.changes import run_changes
    from bbext_lab.chaos.run import run_chaos

    if faults and changes:
        fail("a run has either --faults or --changes")
    try:
        registry.load("engine", engine)
    except ValueError as error:
        fail(str(error))
    seed = secrets.randbelow(2**32) if seed is None else seed
    count, option = changes or faults or _USUAL_FAULTS, "--changes" if changes else "--faults"
    replay = f"bbext chaos {option} {count} --nodes {nodes} --engine {engine} --seed {seed}"
    say(f"To replay: {replay}")

    def run(trial: Callable[..., T]) -> T:
        chosen = partial(trial, count=count, nodes=nodes, engine=engine, seed=seed, say=say)
        return _in_scratch_folder(chosen, replay)

    if changes:
        changed = run(run_changes)
        say(f"Changes: {_tally(changed.kinds)}")
        say(f"Kills, by stage: {_tally(changed.kills)}")
        acknowledged, height = changed.acknowledged, changed.chain.height
    else:
        outcome = run(run_chaos)
        say(f"Faults: {_tally(outcome.faults)}")
        torn = ", ".join(f"{kind} {n}" for kind, n in sorted(outcome.torn.items()))
        say(f"Power cuts that lost unsynced bytes, by file: {torn or 'none'}")
        caught = ", ".join(sorted(outcome.caught))
        say(f"The faulty validator was reported for: {caught or 'nothing'}")
        acknowledged, height = outcome.acknowledged, outcome.chain.height
    say(
        f"ok: all {acknowledged} acknowledged transactions are committed exactly once, "
        f"in their nodes' order, in the same {height} audited blocks on every honest node"
    )


def _in_scratch_folder(run: Callable[[Path], T], replay: str) -> T:
    """The folder stays only if the run fails."""
    from bbext_node.errors import NodeError

    home = Path(tempfile.mkdtemp(prefix="bbext-chaos-")).resolve()
    try:
        outcome = run(home)
    except NodeError as error:
        fail(f"{error}; the nodes' logs and data are in {home}; replay with: {replay}")
    except KeyboardInterrupt:
        shutil.rmtree(home)
        raise
    shutil.rmtree(home)
    return outcome


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{n} {kind}" for kind, n in sorted(counts.items()))

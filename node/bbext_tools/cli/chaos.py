"""The command that injects faults into a running chain."""

import secrets
import shutil
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from bbext_tools.cli.app import app, fail, say


@app.command()
def chaos(
    faults: Annotated[int, typer.Option(min=1, metavar="N", help="How many to inject.")] = 20,
    nodes: Annotated[int, typer.Option(min=4, max=31, metavar="N", help="Validators.")] = 4,
    engine: Annotated[str, typer.Option(metavar="NAME", help="fast, acs or leader.")] = "fast",
    seed: Annotated[int | None, typer.Option(metavar="S", help="Default: a random one.")] = None,
) -> None:
    """Crash, freeze, cut off and corrupt the nodes of a throwaway chain, and check its promises."""
    from bbext_chain import registry
    from bbext_lab.chaos.run import run_chaos
    from bbext_node.errors import NodeError

    try:
        registry.load("engine", engine)
    except ValueError as error:
        fail(str(error))
    seed = secrets.randbelow(2**32) if seed is None else seed
    replay = f"bbext chaos --faults {faults} --nodes {nodes} --engine {engine} --seed {seed}"
    say(f"To replay: {replay}")
    home = Path(tempfile.mkdtemp(prefix="bbext-chaos-")).resolve()
    try:
        outcome = run_chaos(home, count=faults, nodes=nodes, engine=engine, seed=seed, say=say)
    except NodeError as error:
        fail(f"{error}; the nodes' logs and data are in {home}; replay with: {replay}")
    except KeyboardInterrupt:
        shutil.rmtree(home)
        raise
    shutil.rmtree(home)
    say("Faults: " + ", ".join(f"{n} {kind}" for kind, n in sorted(outcome.faults.items())))
    torn = ", ".join(f"{kind} {n}" for kind, n in sorted(outcome.torn.items()))
    say(f"Power cuts that lost unsynced bytes, by file: {torn or 'none'}")
    say(f"The faulty validator was reported for: {', '.join(sorted(outcome.caught)) or 'nothing'}")
    say(
        f"ok: all {outcome.acknowledged} acknowledged transactions are committed exactly once, "
        f"in their nodes' order, in the same {outcome.chain.height} audited blocks "
        "on every honest node"
    )

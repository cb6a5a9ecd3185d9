"""The command that measures a chain against the limits of this machine."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from bbext_tools.cli.app import AsJson, app, fail


class Work(StrEnum):
    SIGNED = "signed"
    RECORDS = "records"
    LARGE = "large"
    IDLE = "idle"


@app.command()
def bench(
    work: Annotated[
        list[Work] | None, typer.Option(help="A load; repeatable. Default: all.")
    ] = None,
    nodes: Annotated[int, typer.Option(min=1, max=256, metavar="N")] = 4,
    engine: Annotated[str, typer.Option(metavar="NAME")] = "acs",
    accumulator: Annotated[str, typer.Option(metavar="NAME")] = "bilinear",
    mode: Annotated[str | None, typer.Option(metavar="NAME", help="Default: by engine.")] = None,
    down: Annotated[int, typer.Option(min=0, metavar="N", help="Nodes left unstarted.")] = 0,
    link_mbit: Annotated[
        int | None,
        typer.Option(min=1, metavar="RATE", help="Cap each uplink, in namespaces. Needs root."),
    ] = None,
    scale: Annotated[float, typer.Option(min=0.001, max=1000, help="Times the usual data.")] = 1.0,
    folder: Annotated[
        Path | None,
        typer.Option(exists=True, file_okay=False, help="Where to put the chain, to test a disk."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run a new chain under load, and compare it with the limits of this machine."""
    import msgspec

    from bbext_lab.bench.run import Setup, measure, table
    from bbext_lab.bench.works import WORKS
    from bbext_node.errors import NodeError

    reports = []
    for name in map(str, work or Work):
        print(f"measuring {WORKS[name].title} ...", file=sys.stderr)
        setup = Setup(
            work=name,
            nodes=nodes,
            engine=engine,
            accumulator=accumulator,
            mode=mode,
            down=down,
            link_mbit=link_mbit,
            scale=scale,
            folder=folder,
        )
        try:
            reports.append((WORKS[name].title, measure(setup)))
        except NodeError as error:
            fail(str(error))
    if as_json:
        print(
            msgspec.json.format(msgspec.json.encode({"results": [r for _, r in reports]})).decode()
        )
    else:
        print(table(reports))

"""The command that measures a chain against the limits of this machine."""

import math
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from bbext_tools.cli.app import AsJson, app, fail
from bbext_tools.cli.operate import AccumulatorName, EngineName, ModeName, require_node_platform


class Work(StrEnum):
    SIGNED = "signed"
    RECORDS = "records"
    MEDIUM = "medium"
    LARGE = "large"
    IDLE = "idle"


@app.command()
def bench(
    work: Annotated[
        list[Work] | None, typer.Option(help="A load; repeatable. Default: all but medium.")
    ] = None,
    nodes: Annotated[int, typer.Option(min=1, max=256, metavar="N")] = 4,
    engine: EngineName = None,
    accumulator: AccumulatorName = None,
    mode: ModeName = None,
    down: Annotated[int, typer.Option(min=0, metavar="N", help="Nodes left unstarted.")] = 0,
    link_mbit: Annotated[
        int | None,
        typer.Option(min=1, metavar="RATE", help="Cap each uplink, in namespaces. Needs root."),
    ] = None,
    delay_ms: Annotated[
        float,
        typer.Option(
            min=0, max=2000, metavar="MS", help="Delay between nodes, one way. Needs root."
        ),
    ] = 0,
    loss: Annotated[
        float,
        typer.Option(min=0, max=0.5, metavar="FRACTION", help="Of packets lost. Needs root."),
    ] = 0,
    writers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Nodes that take the load. Default: all.")
    ] = None,
    rate: Annotated[
        float | None,
        typer.Option(
            min=0.1,
            max=10_000,
            metavar="REQUESTS",
            help="Send so many a second for 30 s, whatever the chain does. Default work: medium.",
        ),
    ] = None,
    at_random: Annotated[
        bool, typer.Option("--at-random", help="With --rate: at random times, not evenly spaced.")
    ] = False,
    scale: Annotated[float, typer.Option(min=0.001, max=1000, help="Times the usual data.")] = 1.0,
    folder: Annotated[
        Path | None,
        typer.Option(exists=True, file_okay=False, help="Where to put the chain, to test a disk."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run a new chain under load, and compare it with the limits of this machine or the links."""
    require_node_platform()
    import msgspec

    from bbext_lab.bench.chain import Setup
    from bbext_lab.bench.report import table
    from bbext_lab.bench.run import measure
    from bbext_lab.bench.works import WORKS
    from bbext_lab.wan.links import Links
    from bbext_node.errors import NodeError

    if math.isnan(delay_ms + loss + scale + (rate or 0)):
        fail("--delay-ms, --loss, --rate and --scale take numbers", 2)
    if at_random and not rate:
        fail("--at-random needs --rate", 2)
    links = Links(mbit=link_mbit, delay_ms=delay_ms, loss=loss)
    setup = Setup(
        nodes=nodes,
        engine=engine,
        accumulator=accumulator,
        mode=mode,
        down=down,
        links=None if links == Links() else links,
        folder=folder,
    )
    reports = []
    usual = [Work.MEDIUM] if rate else [each for each in Work if each is not Work.MEDIUM]
    for name in map(str, work or usual):
        print(f"measuring {WORKS[name].title} ...", file=sys.stderr)
        try:
            report = measure(
                setup, name, scale=scale, writers=writers, rate=rate, at_random=at_random
            )
        except NodeError as error:
            fail(str(error))
        reports.append((WORKS[name].title, report))
    if as_json:
        print(
            msgspec.json.format(msgspec.json.encode({"results": [r for _, r in reports]})).decode()
        )
    else:
        print(table(reports))

"""Commands that make, run and check nodes."""

import json
import logging
import os
import shlex
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from bbext_tools.cli.app import DEFAULT_HOME, Home, app, counted, fail, printable, say
from bbext_tools.cli.stopping import if_stopped, one_ctrl_c


def _option(metavar: str, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text)


NodeFolder = Annotated[
    Path, typer.Option(envvar="BBEXT_HOME", metavar="DIR", help="A node's folder: CHAIN/node0.")
]
Nodes = Annotated[int | None, _option("N", "Validators, 1 to 256. Default: 4, or one a host.")]
Hosts = Annotated[str | None, _option("A,B,...", "Each node's host. Default: loopback.")]
BasePort = Annotated[
    int | None,
    _option("PORT", "Node i takes PORT + 2i for peers, the next for clients. Default: 7700."),
]
EngineName = Annotated[
    str | None, _option("NAME", "fast (default), acs, leader, or an installed one.")
]
AccumulatorName = Annotated[str | None, _option("NAME", "bilinear (default) or merkle.")]
CurveName = Annotated[
    str | None, _option("NAME", "bn254 or bls12-381. Default: bn254 if zksnake is installed.")
]
ModeName = Annotated[str | None, _option("NAME", "relay (default), whole, shards or eager.")]
BroadcastName = Annotated[str | None, _option("NAME", "Short broadcast: bracha (default), signed.")]
AgreementName = Annotated[
    str | None, _option("NAME", "Binary agreement: mmr (default), local-coin.")
]
AppName = Annotated[
    str | None, _option("NAME", "The application: kv (default), abci, or an installed one.")
]
AppOptions = Annotated[str | None, _option("JSON", "An object that the application reads.")]
CometGenesis = Annotated[
    Path | None, _option("FILE", "For abci: a genesis of CometBFT or the Cosmos SDK.")
]
BlockInterval = Annotated[
    float | None, _option("SECONDS", "For abci: make a block this long after the last one.")
]
AppCommand = Annotated[
    str | None,
    _option("CMD", "For abci: starts each application; may use {address} {home} {rpc} {node}."),
]
ProxyApp = Annotated[
    str | None, _option("ADDRESS", "For abci: the application, at tcp://HOST:PORT or unix://PATH.")
]
RpcAddress = Annotated[
    str | None, _option("tcp://HOST:PORT", "For abci: where to serve CometBFT's JSON-RPC.")
]


@app.command()
def init(
    context: typer.Context,
    home: Home = DEFAULT_HOME,
    nodes: Nodes = None,
    hosts: Hosts = None,
    base_port: BasePort = None,
    engine: EngineName = None,
    accumulator: AccumulatorName = None,
    curve: CurveName = None,
    mode: ModeName = None,
    broadcast: BroadcastName = None,
    agreement: AgreementName = None,
    app: AppName = None,
    app_options: AppOptions = None,
    comet_genesis: CometGenesis = None,
    block_interval: BlockInterval = None,
) -> None:
    """Make a chain: one folder for each node, and a client's key and config."""
    require_node_platform()
    from bbext_node.address import is_loopback
    from bbext_tools import cautions
    from bbext_tools.dealer import Plan, create_chain, node_folder, peer_addresses
    from bbext_tools.plan import about_curve

    plan = Plan(**plan_choices(context))
    with reported_errors(), one_ctrl_c(), if_stopped(lambda: _after_init(home)):
        genesis = create_chain(home, plan)
    peers = peer_addresses(plan)
    say(f"Made chain {genesis.name} with {counted(len(peers), 'node')} in {home}.")
    say(about_curve(genesis.curve))
    _caution([*cautions.of_layout(peers), *cautions.of_secrets(node_folder(home, 0))])
    if not is_loopback(peers[0].host):
        say(f"Move each {home / 'nodeN'} to its host, and there run: bbext node --home nodeN")
    else:
        say(f"Start it with: bbext devnet --home {shlex.quote(str(home))}")


@app.command()
def devnet(
    context: typer.Context,
    home: Home = DEFAULT_HOME,
    nodes: Nodes = None,
    hosts: Hosts = None,
    base_port: BasePort = None,
    engine: EngineName = None,
    accumulator: AccumulatorName = None,
    curve: CurveName = None,
    mode: ModeName = None,
    broadcast: BroadcastName = None,
    agreement: AgreementName = None,
    app: AppName = None,
    app_options: AppOptions = None,
    comet_genesis: CometGenesis = None,
    block_interval: BlockInterval = None,
    app_command: AppCommand = None,
) -> None:
    """Run a whole chain on this machine. Makes it first, or resumes the one in DIR."""
    require_node_platform()
    from bbext_tools.devnet import prepare_devnet, run_devnet

    with reported_errors():
        _caution(prepare_devnet(home, plan_choices(context), app_command))
        is_default = home == Path(os.environ.get("BBEXT_HOME") or DEFAULT_HOME)
        run_devnet(home, is_default, say, app_command)


@app.command()
def node(
    home: NodeFolder = DEFAULT_HOME,
    insecure_api: Annotated[
        bool, typer.Option("--insecure-api", help="Serve beyond loopback without TLS and a token.")
    ] = False,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log every block.")] = False,
    proxy_app: ProxyApp = None,
    rpc_laddr: RpcAddress = None,
) -> None:
    """Run one validator in the foreground."""
    require_node_platform()
    from bbext_node.process.run import run_node
    from bbext_tools import cautions

    logging.Formatter.converter = time.gmtime
    logging.basicConfig(
        format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%SZ"
    )
    for package in ("bbext_node", "bbext_comet"):
        logging.getLogger(package).setLevel(logging.DEBUG if verbose else logging.INFO)
    for caution in cautions.of_secrets(home):
        logging.getLogger("bbext_node").warning("%s", printable(caution))
    given = {"proxy_app": proxy_app, "rpc_laddr": rpc_laddr}
    with reported_errors(), if_stopped("the node had not started yet"):
        overrides = {name: value for name, value in given.items() if value is not None}
        run_node(home, insecure_api=insecure_api, app=overrides)


@app.command()
def audit(home: NodeFolder = DEFAULT_HOME) -> None:
    """Check a node's every block, certificate and record, offline."""
    require_node_platform()
    from bbext_tools.audit import audit

    with reported_errors(), if_stopped("the audit is not complete, and has changed nothing"):
        height, transactions, last_hash = audit(home)
    checked = f"{counted(height, 'block')} and {counted(transactions, 'transaction')}"
    say(f"ok: {checked}; the last hash is {last_hash.hex()}")


@app.command()
def backup(file: Path, home: NodeFolder = DEFAULT_HOME) -> None:
    """Copy a node's chain database to a new FILE, also while the node runs."""
    require_node_platform()
    from bbext_tools.backup import backup

    existed = os.path.lexists(file)

    def outcome() -> str:
        is_made = not existed and os.path.lexists(file)
        return f"{file} is complete" if is_made else "no backup was made; run the command again"

    with reported_errors(), one_ctrl_c(), if_stopped(outcome):
        height = backup(home, file)
    say(f"Wrote {file}, with {counted(height, 'block')}.")


def require_node_platform() -> None:
    """Comes before a command's imports, which would fail with a traceback."""
    if (system := sys.platform) != "linux":
        fail(f"a node and its tools need Linux, and this is {system}; client commands work here")


def _after_init(home: Path) -> str:
    from bbext_client.home import GENESIS

    if os.path.exists(home / GENESIS):
        return f"the chain in {home} is complete"
    return "no chain was made; run the command again"


def _caution(cautions: Iterable[str]) -> None:
    for caution in cautions:
        say(f"Warning: {caution}")


def plan_choices(context: typer.Context, but_for: Iterable[str] = ()) -> dict[str, Any]:
    """The options of `init` that were given, as fields of a `Plan`."""
    others = ("home", "app_command", *but_for)
    given = {k: v for k, v in context.params.items() if v is not None and k not in others}
    if "comet_genesis" in given:
        given["comet_genesis"] = Path(given["comet_genesis"])
    if "hosts" in given:
        given["hosts"] = [host.strip().strip("[]") for host in given["hosts"].split(",")]
    if "app_options" in given:
        try:
            given["app_options"] = json.loads(given["app_options"])
        except ValueError as error:
            fail(f"--app-options is not valid JSON: {error}")
        except RecursionError:
            fail("--app-options is nested too deeply: over 100 levels")
        if not isinstance(given["app_options"], dict):
            fail("--app-options must be a JSON object")
    return given


@contextmanager
def reported_errors() -> Iterator[None]:
    from bbext_chain.ledger.documents import DocumentError
    from bbext_node.errors import NodeError
    from bbext_storage.errors import StorageError

    try:
        yield
    except (NodeError, DocumentError, StorageError) as error:
        fail(str(error))

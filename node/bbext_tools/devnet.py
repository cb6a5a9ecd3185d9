"""`bbext devnet`: every node of a chain on this machine, until Ctrl-C."""

import os
import shlex
import shutil
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bbext_client.home import GENESIS, VALIDATORS, read_document, read_validator_history
from bbext_node.address import Address, ForeignAddress, bind
from bbext_node.errors import NodeError
from bbext_tools import cautions
from bbext_tools.cluster import APP_LOG, LOG, Cluster
from bbext_tools.dealer import ABCI, Plan, create_chain, node_folder, peer_addresses
from bbext_tools.plan import about_curve

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_WATCH_SECONDS = 0.25


def prepare_devnet(
    home: Path, choices: Mapping[str, Any], app_command: str | None = None
) -> list[str]:
    """Make the chain, or check the one in `home`, for this machine. Returns any warnings."""
    if not os.path.exists(home / GENESIS):
        plan = Plan(**choices)
        _check_app_command(app_command, plan.app)
        # First, as a chain once made keeps its hosts and ports.
        for host, port in peer_addresses(plan):
            with _on_this_machine(host):
                bind(Address(host, port)).close()
                bind(Address(host, port + 1)).close()
        create_chain(home, plan)
    elif not node_folder(home, 0).exists():
        raise NodeError(
            f"{home} has a chain's genesis but no node0, and devnet needs every node's folder; "
            'run a single node with "bbext node", or choose another --home'
        )
    cluster = Cluster(home, app_command=app_command)
    _check_app_command(app_command, cluster.genesis.app)
    peers = [Address.parse(config.peers.listen) for config in cluster.configs]
    _check_choices(cluster, peers, choices)
    for peer in peers:
        with _on_this_machine(peer.host):
            bind(Address(peer.host, 0)).close()
    if not cluster.remaining:
        raise NodeError(
            f"every founder of the chain in {home} has been removed, and devnet runs only those; "
            'start each newcomer with "bbext node"'
        )
    cluster.check_free()
    folder = cluster.folder(cluster.remaining[0])
    # After a change of validators, the founders' addresses are no longer the chain's layout.
    of_layout = () if (folder / VALIDATORS).exists() else cautions.of_layout(peers)
    return [*of_layout, *cautions.of_secrets(folder)]


def _check_app_command(command: str | None, app: str) -> None:
    if command is None:
        return
    if app != ABCI:
        raise NodeError(f"--app-command needs --app {ABCI}")
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise NodeError(f"--app-command cannot be split into words: {error}") from None
    if not words or not ("{" in words[0] or shutil.which(words[0])):
        raise NodeError(f"--app-command: there is no program {words[0] if words else ''!r}")


@contextmanager
def _on_this_machine(host: str) -> Iterator[None]:
    try:
        yield
    except ForeignAddress:
        raise NodeError(
            f"devnet runs every node here, and the host {host} is not this machine; "
            'run "bbext node" on each host, or make a chain without --hosts in another --home'
        ) from None


def _check_choices(cluster: Cluster, peers: list[Address], choices: Mapping[str, Any]) -> None:
    """Refuse to resume a chain with options that it was not made with."""
    home = cluster.home
    layout = {
        "nodes": len(peers),
        "hosts": [peer.host for peer in peers],
        "base_port": peers[0].port,
        "block_interval": cluster.configs[0].app.get("block_interval"),
    }
    for name, chosen in choices.items():
        if name == "comet_genesis":
            _check_comet_genesis(cluster, Path(chosen))
            continue
        actual = layout[name] if name in layout else getattr(cluster.genesis, name)
        if chosen != actual:
            raise NodeError(
                f"the chain in {home} has --{name.replace('_', '-')} {actual}, not {chosen}; "
                "leave the option out, or choose another --home"
            )


def _check_comet_genesis(cluster: Cluster, file: Path) -> None:
    from bbext_comet import founding

    if founding.options(read_document(file, bytes)) != cluster.genesis.app_options:
        raise NodeError(
            f"the chain in {cluster.home} was not made with {file} as it is now; "
            "leave --comet-genesis out, or choose another --home"
        )


def run_devnet(
    home: Path, home_is_default: bool, say: Callable[[str], None], app_command: str | None = None
) -> None:
    with Cluster(home, app_command=app_command) as cluster:
        for number in _STOP_SIGNALS:
            signal.signal(number, _interrupt)
        try:
            _start(cluster, say)
            if cluster.genesis.app == ABCI:
                _say_where_to_connect(cluster, say)
            else:
                _say_what_to_type(cluster, home_is_default, say)
            _watch(cluster, say)
        except KeyboardInterrupt:
            say("Stopping. Run the same command to resume this chain.")


def _interrupt(*_: object) -> None:
    # A second Ctrl-C must not cut short the stopping of the nodes.
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def _start(cluster: Cluster, say: Callable[[str], None]) -> None:
    """A node that cannot start is reported, and is fatal only if it leaves no quorum."""
    for node in cluster.remaining:
        cluster.spawn(node)
    lines, failures = dict.fromkeys(cluster.nodes, "is no longer a validator"), []
    for node, process in list(cluster.processes.items()):
        try:
            cluster.wait_until_listening(node)
            lines[node] = f"{cluster.url(node)}  pid {process.pid}"
        except NodeError as error:
            del cluster.processes[node]
            if node in cluster.remaining:
                failures.append(error)
                lines[node] = str(error).removeprefix(f"node {node} ")
    genesis = cluster.genesis
    if failures and not cluster.processes:
        raise failures[0]
    current = read_validator_history(
        cluster.folder(min(cluster.processes, default=0)), genesis
    ).newest
    if len(failures) > current.committee.t:
        raise failures[0]
    say(f"Chain {genesis.name} is running in {cluster.home}, on engine {genesis.engine}.")
    say(about_curve(genesis.curve))
    for node, line in lines.items():
        say(f"  node {node}  {line}")
    if set(current.keys) - set(genesis.validator_keys):
        say('Devnet runs only the founders. Start each newcomer with "bbext node".')


def _say_what_to_type(cluster: Cluster, home_is_default: bool, say: Callable[[str], None]) -> None:
    program, script = "bbext", Path(sys.executable).with_name("bbext")
    if script.exists() and shutil.which("bbext") != str(script):
        program = shlex.quote(min(str(script), os.path.relpath(script), key=len))
    home = "" if home_is_default else f" --home {shlex.quote(str(cluster.home))}"
    say("")
    say("Each address serves a dashboard. In another terminal, try:")
    for command in ("put greeting hello", "get greeting", "status"):
        say(f"  {program} {command}{home}")
    say("Press Ctrl-C to stop.")


def _say_where_to_connect(cluster: Cluster, say: Callable[[str], None]) -> None:
    say("")
    say("Each address serves a dashboard. CometBFT's clients connect here:")
    for node in cluster.remaining:
        config, started = cluster.configs[node], cluster.applications.get(node)
        where = f"pid {started.pid} on" if started else "to be started on"
        rpc, application = config.app.get("rpc_laddr"), config.app.get("proxy_app")
        say(f"  node {node}  {rpc}  application {where} {application}")
    say("Press Ctrl-C to stop.")


def _watch(cluster: Cluster, say: Callable[[str], None]) -> None:
    while cluster.processes:
        time.sleep(_WATCH_SECONDS)
        for node, process in list(cluster.processes.items()):
            if process.poll() is not None:
                _say_why_it_ended(cluster, node, say)
                del cluster.processes[node]
        for node, process in list(cluster.applications.items()):
            if process.poll() is not None:
                log = cluster.folder(node) / APP_LOG
                say(f"The application of node {node} has ended. Its log is {log}.")
                say(f"  The node waits for: {shlex.join(cluster.application_command(node))}")
                del cluster.applications[node]
    if cluster.remaining:
        raise NodeError("every node has died")


def _say_why_it_ended(cluster: Cluster, node: int, say: Callable[[str], None]) -> None:
    folder = cluster.folder(node)
    if node not in cluster.remaining:
        say(f"node {node} has stopped, because it is no longer a validator.")
    else:
        say(f"node {node} died: {cluster.cause_of_death(node)}. Its log is {folder / LOG}.")
        say(f"  Start it again with: bbext node --home {shlex.quote(str(folder))}")

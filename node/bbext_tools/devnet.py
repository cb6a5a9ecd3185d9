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

from bbext_client.home import GENESIS
from bbext_node.address import Address, ForeignAddress, bind
from bbext_node.errors import NodeError
from bbext_tools.cluster import LOG, Cluster
from bbext_tools.dealer import Plan, create_chain, node_folder, peer_addresses

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_WATCH_SECONDS = 0.25


def prepare_devnet(home: Path, choices: Mapping[str, Any]) -> list[Address]:
    """Make the chain, or check the one in `home`, for this machine. Returns its peer addresses."""
    if not os.path.exists(home / GENESIS):
        plan = Plan(**choices)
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
    cluster = Cluster(home)
    peers = [Address.parse(config.peers.listen) for config in cluster.configs]
    _check_choices(cluster, peers, choices)
    for peer in peers:
        with _on_this_machine(peer.host):
            bind(Address(peer.host, 0)).close()
    cluster.check_free()
    return peers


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
    layout = {"nodes": len(peers), "hosts": [p.host for p in peers], "base_port": peers[0].port}
    for name, chosen in choices.items():
        actual = layout[name] if name in layout else getattr(cluster.genesis, name)
        if chosen != actual:
            raise NodeError(
                f"the chain in {home} has --{name.replace('_', '-')} {actual}, not {chosen}; "
                "leave the option out, or choose another --home"
            )


def run_devnet(home: Path, home_is_default: bool, say: Callable[[str], None]) -> None:
    with Cluster(home) as cluster:
        for number in _STOP_SIGNALS:
            signal.signal(number, _interrupt)
        try:
            _start(cluster, say)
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
    for node in cluster.nodes:
        cluster.spawn(node)
    lines, failures = [], []
    for node in cluster.nodes:
        try:
            cluster.wait_until_listening(node)
            lines.append(f"  node {node}  {cluster.url(node)}  pid {cluster.processes[node].pid}")
        except NodeError as error:
            del cluster.processes[node]
            failures.append(error)
            lines.append(f"  {error}")
    genesis = cluster.genesis
    if len(failures) > genesis.committee.t:
        raise failures[0]
    say(f"Chain {genesis.name} is running in {cluster.home}, on engine {genesis.engine}.")
    for line in lines:
        say(line)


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


def _watch(cluster: Cluster, say: Callable[[str], None]) -> None:
    while cluster.processes:
        time.sleep(_WATCH_SECONDS)
        for node, process in list(cluster.processes.items()):
            if process.poll() is not None:
                folder = cluster.folder(node)
                say(f"node {node} died: {cluster.cause_of_death(node)}. Its log is {folder / LOG}.")
                say(f"  Start it again with: bbext node --home {shlex.quote(str(folder))}")
                del cluster.processes[node]
    raise NodeError("every node has died")

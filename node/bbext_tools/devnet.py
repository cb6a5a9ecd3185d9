"""`bbext devnet`: every node of a chain on this machine, until Ctrl-C."""

import os
import shlex
import shutil
import signal
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from bbext_node.address import Address
from bbext_node.errors import NodeError
from bbext_tools.cluster import LOG, Cluster

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_WATCH_SECONDS = 0.25


def check_choices(home: Path, choices: Mapping[str, Any]) -> None:
    """Refuse to resume a chain with options that it was not made with."""
    cluster = Cluster(home)
    peers = [Address.parse(config.peers.listen) for config in cluster.configs]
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
        cluster.check_free()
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

"""A new chain to measure. It is made and run by commands, so any version can be the one."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from bbext_lab.namespaces import Network, namespaces
from bbext_lab.wan.links import Links
from bbext_node.errors import NodeError
from bbext_tools.cluster import Cluster, free_base_port

_WITHOUT_NATIVE = (
    "import runpy, sys; sys.modules['zksnake'] = None; "
    "runpy.run_module('bbext_node', run_name='__main__')"
)


@dataclass(frozen=True, kw_only=True)
class Setup:
    """A chain. A choice that is None is left to `bbext init`.

    The last `down` nodes are never started. `faulty` gives, from its folder, the command line of a
    program that stands in for the last node and takes no clients. With no `links`, all is on
    loopback. `python` is the interpreter whose version of the package makes and runs the chain.
    """

    nodes: int = 4
    engine: str | None = None
    accumulator: str | None = None
    mode: str | None = None
    down: int = 0
    faulty: Callable[[Path], list[str]] | None = None
    links: Links | None = None
    python: str = sys.executable
    py_ecc: bool = False
    folder: Path | None = None

    @property
    def up(self) -> range:
        """The nodes that take clients."""
        return range(self.nodes - max(self.down, self.faulty is not None))

    def command(self, *words: object) -> list[str]:
        program = ("-c", _WITHOUT_NATIVE) if self.py_ecc else ("-m", "bbext_node")
        return [self.python, "-P", *program, *map(str, words)]


@dataclass(frozen=True)
class Chain:
    setup: Setup
    cluster: Cluster
    network: Network | None

    @property
    def pids(self) -> dict[int, int]:
        """The processes of the nodes that take clients, by index."""
        faulty = self.setup.nodes - 1 if self.setup.faulty else None
        return {node: p.pid for node, p in self.cluster.processes.items() if node != faulty}

    def run(self, *words: object) -> str:
        """Run a `bbext` command on this chain, and return what it prints."""
        return _run(self.setup.command(*words, "--home", self.cluster.home))

    def check_alive(self) -> None:
        for node, process in self.cluster.processes.items():
            if process.poll() is not None:
                raise NodeError(f"node {node} died under load: {self.cluster.cause_of_death(node)}")


@contextmanager
def running(setup: Setup) -> Iterator[Chain]:
    """A running chain, with this thread on its clients' network."""
    with ExitStack() as stack:
        home, network = stack.enter_context(scratch(setup.folder)) / "chain", None
        if setup.links:
            network = stack.enter_context(namespaces(setup.nodes, setup.links))
            stack.enter_context(network.as_client())
        choices = {
            "home": home,
            "nodes": setup.nodes,
            "hosts": network and ",".join(network.hosts),
            "base-port": free_base_port(2 * setup.nodes),
            "engine": setup.engine,
            "accumulator": setup.accumulator,
            "mode": setup.mode,
        }
        _run(setup.command("init", *(f"--{k}={v}" for k, v in choices.items() if v is not None)))

        def command(node: int, folder: Path) -> list[str]:
            words = setup.command("node", "--home", folder)
            if setup.faulty and node == setup.nodes - 1:
                words = setup.faulty(folder)
            return [*(network.prefix(node) if network else ()), *words]

        cluster = stack.enter_context(Cluster(home, command))
        if setup.down > (tolerated := cluster.genesis.committee.t):
            raise NodeError(f"{setup.nodes} nodes go on with at most {tolerated} down")
        if setup.faulty:
            cluster.spawn(setup.nodes - 1)
        cluster.start(setup.up)
        yield Chain(setup, cluster, network)


@contextmanager
def scratch(parent: Path | None = None) -> Iterator[Path]:
    """A new folder. Another process removes it, so that it also goes if this one is killed."""
    try:
        folder = tempfile.mkdtemp(prefix="bbext-bench-", dir=parent)
    except OSError as error:
        raise NodeError(
            f"cannot write {parent or 'a temporary folder'}: {error.strerror}"
        ) from None
    # The second try is for a node that made a file while it was being killed.
    script = 'read _; rm -rf -- "$0" || { sleep 1; rm -rf -- "$0"; }'
    with subprocess.Popen(
        ["sh", "-c", script, folder], stdin=subprocess.PIPE, start_new_session=True
    ):
        yield Path(folder)


def _run(command: list[str]) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    except OSError as error:
        raise NodeError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode:
        raise NodeError(done.stderr.strip().rpartition("\n")[2].removeprefix("error: "))
    return done.stdout

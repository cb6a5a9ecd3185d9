"""A chain whose nodes are all child processes of this one."""

import contextlib
import os
import re
import secrets
import shlex
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Self

from bbext_chain.ledger.genesis import Genesis
from bbext_client.home import GENESIS, read_document
from bbext_node.address import Address, bind
from bbext_node.errors import NodeError
from bbext_node.home.config import NodeConfig
from bbext_node.home.folder import CONFIG, REMOVED
from bbext_storage.errors import StorageError
from bbext_storage.folder import exclusive
from bbext_tools.dealer import node_folder
from bbext_tools.launch import node_command, spawn

LOG = "node.log"
APP_HOME, APP_LOG = "app", "app.log"

_POLL_SECONDS = 0.05
_START_SECONDS = 180
_STOP_SECONDS = 10


def free_base_port(count: int) -> int:
    """The first of `count` free loopback ports in a row, below those of outgoing connections."""
    while True:
        base = 10_000 + secrets.randbelow(22_000 - count)
        with contextlib.suppress(NodeError):
            for port in range(base, base + count):
                bind(Address("127.0.0.1", port)).close()
            return base


class Cluster:
    """As a context manager, it stops every process that it has started.

    `command` gives the command line of a node from its index and folder. `app_command` starts a
    node's ABCI application, and may hold `{address}`, `{home}`, `{rpc}` and `{node}`.
    """

    def __init__(
        self,
        home: Path,
        command: Callable[[int, Path], list[str]] = lambda _, folder: node_command(folder),
        app_command: str | None = None,
    ) -> None:
        self.home = home
        self.genesis = read_document(home / GENESIS, Genesis.parse)
        self.nodes = self.genesis.committee.members
        self.configs = [
            read_document(self.folder(i) / CONFIG, NodeConfig.parse) for i in self.nodes
        ]
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        self.applications: dict[int, subprocess.Popen[bytes]] = {}
        self.app_command = app_command
        self._command = command

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(list(self.processes))
        self.end_applications(list(self.applications), signal.SIGTERM)

    @property
    def remaining(self) -> list[int]:
        """The nodes that have not stopped for good because they were removed from the chain."""
        return [node for node in self.nodes if not (self.folder(node) / REMOVED).exists()]

    def folder(self, node: int) -> Path:
        return node_folder(self.home, node)

    def add(self) -> int:
        """Take in a newcomer, whose folder has been made at the next number."""
        node = len(self.nodes)
        self.configs.append(read_document(self.folder(node) / CONFIG, NodeConfig.parse))
        self.nodes = range(node + 1)
        return node

    def url(self, node: int) -> str:
        api = self.configs[node].api
        return f"{'https' if api.tls_file else 'http'}://{api.listen}"

    def check_free(self) -> None:
        """Raise `NodeError` if another process holds a node's folder or one of its ports.

        A removed node is left out, since its successor may have taken over its address.
        """
        for node in self.remaining:
            config = self.configs[node]
            try:
                with exclusive(self.folder(node)):
                    pass
            except StorageError as error:
                raise NodeError(str(error)) from None
            for address in (config.peers.listen, config.api.listen):
                bind(Address.parse(address)).close()
            # A node would take whatever listens there for its application.
            if self.app_command and (own := config.app.get("proxy_app", "")).startswith("tcp://"):
                with contextlib.suppress(ValueError):
                    bind(Address.parse(own.removeprefix("tcp://"))).close()

    def spawn(self, node: int) -> None:
        """With its application, unless that is running."""
        application = self.applications.get(node)
        if self.app_command and (application is None or application.poll() is not None):
            self.spawn_application(node)
        with self._log(node, LOG) as log:
            self.processes[node] = spawn(self._command(node, self.folder(node)), log)

    def application_command(self, node: int) -> list[str]:
        settings = self.configs[node].app
        values = {
            "address": settings.get("proxy_app"),
            "home": (self.folder(node) / APP_HOME).absolute(),
            "rpc": settings.get("rpc_laddr"),
            "node": node,
        }
        names = re.compile(rf"\{{({'|'.join(values)})\}}")
        words = shlex.split(self.app_command or "")
        return [names.sub(lambda found: str(values[found[1]]), word) for word in words]

    def spawn_application(self, node: int) -> None:
        command = self.application_command(node)
        with self._log(node, APP_LOG) as log:
            try:
                (self.folder(node) / APP_HOME).mkdir(exist_ok=True)
                self.applications[node] = spawn(command, log)
            except OSError as error:
                raise NodeError(f"cannot run {command[0]}: {error.strerror}") from None

    def end_applications(self, nodes: Iterable[int], how: signal.Signals) -> None:
        """With whatever each has started, since its command may be a script."""
        processes = [self.applications[node] for node in nodes]
        for process in processes:
            if process.poll() is None:
                os.killpg(process.pid, how)
                os.killpg(process.pid, signal.SIGCONT)
        _wait_for(processes)

    def start(self, nodes: Iterable[int] | None = None) -> None:
        """Start these nodes, or all, and wait until each takes clients."""
        starting = list(self.nodes if nodes is None else nodes)
        for node in starting:
            self.spawn(node)
        for node in starting:
            self.wait_until_listening(node)

    def wait_until_listening(self, node: int) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while self.processes[node].poll() is None:
            try:
                socket.create_connection(Address.parse(self.configs[node].api.listen), 1).close()
            except OSError:
                if time.monotonic() > deadline:
                    raise NodeError(f"node {node} is not starting; see its {LOG}") from None
                time.sleep(_POLL_SECONDS)
            else:
                return
        raise NodeError(f"node {node} did not start: {self.cause_of_death(node)}")

    def kill(self, nodes: Iterable[int]) -> None:
        """SIGKILL, to all of `nodes` at once."""
        self._end(nodes, signal.SIGKILL)

    def stop(self, nodes: Iterable[int]) -> None:
        self._end(nodes, signal.SIGTERM)

    def cause_of_death(self, node: int) -> str:
        status = self.processes[node].returncode
        if status < 0:
            return f"killed by signal {-status}"
        last = (self.folder(node) / LOG).read_text(errors="replace").strip().rpartition("\n")[2]
        return last.removeprefix("error: ") if status else "stopped"

    def _end(self, nodes: Iterable[int], how: signal.Signals) -> None:
        processes = [self.processes[node] for node in nodes]
        for process in processes:
            process.send_signal(how)
            process.send_signal(signal.SIGCONT)
        _wait_for(processes)

    def _log(self, node: int, name: str) -> IO[bytes]:
        try:
            return (self.folder(node) / name).open("ab")
        except OSError as error:
            raise NodeError(f"cannot write {error.filename}: {error.strerror}") from None


def _wait_for(processes: Iterable[subprocess.Popen[bytes]]) -> None:
    deadline = time.monotonic() + _STOP_SECONDS
    for process in processes:
        try:
            process.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()

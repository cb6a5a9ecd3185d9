"""A chain's processes, seen as an operator sees them: by commands, signals and HTTP."""

import json
import os
import signal
import subprocess
import time
import tomllib

import httpx

from tests.release.installations import PATIENCE
from tests.release.operators import deal


class Nodes:
    """Makes a chain with `maker`'s commands. As a context manager, it leaves no node running."""

    def __init__(self, maker, home, *options, env=None, make=deal):
        make(maker, home, *options, env=env)
        self.home = home
        self.all = sorted(int(folder.name.removeprefix("node")) for folder in home.glob("node*"))
        """The validators, by the numbers of their folders."""
        self._env = env
        self._running = {}
        self._configs = {}
        self._http = httpx.Client(trust_env=False, timeout=PATIENCE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.end(signal.SIGKILL)
        self._http.close()

    def folder(self, node):
        return self.home / f"node{node}"

    def config(self, node):
        if node not in self._configs:
            self._configs[node] = tomllib.loads((self.folder(node) / "config.toml").read_text())
        return self._configs[node]

    def api(self, node):
        """A node's URL, and the headers that it asks for."""
        api, headers = self.config(node)["api"], {}
        if "token_file" in api:
            token = (self.folder(node) / api["token_file"]).read_text().strip()
            headers["Authorization"] = f"Bearer {token}"
        return f"http://{api['listen']}", headers

    def start(self, installation, nodes=None):
        """Start these nodes, or all, and wait until every link is up."""
        for node in nodes or self.all:
            self.spawn(installation, node)
        self.wait_until(self._linked, "all nodes are linked")

    def spawn(self, installation, node):
        with (self.folder(node) / "node.log").open("ab") as log:
            command = ("bbext", "node", "--home", self.folder(node))
            self._running[node] = installation.start(
                *command, env=self._env, stdout=log, stderr=subprocess.STDOUT
            )

    def await_replacement(self, leaver, newcomer):
        """Wait until `leaver` has stopped by itself, and `newcomer` votes."""
        process = self._running.pop(leaver)
        try:
            self.wait_until(lambda: process.poll() is not None, f"node {leaver} has left")
        finally:
            process.kill()
        assert process.returncode == 0, self.logs()
        self.all = [node for node in (*self.all, newcomer) if node != leaver]
        self.wait_until(self._linked, "the new validators are linked")
        self.wait_until(lambda: self.read(newcomer, "/v1/status")["voting"], "the newcomer votes")

    def end(self, how, nodes=None):
        ending = [self._running.pop(node) for node in nodes or list(self._running)]
        for process in ending:
            process.send_signal(how)
        for process in ending:
            process.wait(PATIENCE)

    def freeze(self):
        for process in self._running.values():
            process.send_signal(signal.SIGSTOP)
        for process in self._running.values():
            os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def thaw(self):
        for process in self._running.values():
            process.send_signal(signal.SIGCONT)

    def wait_until(self, condition, what):
        """The first true value of `condition()`. A node that ends meanwhile fails the test."""
        deadline = time.monotonic() + PATIENCE
        while not (value := condition()):
            for node, process in self._running.items():
                assert process.poll() is None, f"node {node} has ended\n{self.logs()}"
            assert time.monotonic() < deadline, f"waited in vain until {what}\n{self.logs()}"
            time.sleep(0.05)
        return value

    def settle(self):
        """Wait until all nodes have the same last block, and nothing left to commit."""

        def settled():
            statuses = self.statuses()
            idle = not any(status["mempool"]["transactions"] for status in statuses)
            return idle and len({status["hash"] for status in statuses}) == 1

        self.wait_until(settled, "the nodes agree and their mempools are empty")

    def logs(self):
        logs = sorted(self.home.glob("node*/*.log"))
        return "\n".join(f"--- {log}\n{log.read_text()[-2000:]}" for log in logs)

    def ask(self, node, path, **parameters):
        url, headers = self.api(node)
        return self._http.get(url + path, params=parameters, headers=headers)

    def read(self, node, path, **parameters):
        return json.loads(self.ask(node, path, **parameters).raise_for_status().content)

    def statuses(self):
        return [self.read(node, "/v1/status") for node in self.all]

    def faults(self):
        return {
            (status["node"], peer["node"]): peer["faults"]
            for status in self.statuses()
            for peer in status["peers"]
            if peer["faults"]
        }

    def results(self, node):
        """The result of every transaction in a node's blocks, in order."""
        for height in range(1, self.read(node, "/v1/status")["height"] + 1):
            start = 0
            while start is not None:
                page = self.read(node, f"/v1/blocks/{height}/transactions", start=start)
                yield from page["transactions"]
                start = page["next"]

    def _linked(self):
        try:
            statuses = self.statuses()
        except httpx.TransportError:
            return False
        links = [sum(peer["connected"] for peer in status["peers"]) for status in statuses]
        return min(links) >= len(self.all) - 1

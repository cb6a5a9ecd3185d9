"""An ABCI chain whose nodes each run a release's `notebook.py`, and authors who write in it."""

import base64
import signal
import subprocess
import threading
from collections import defaultdict
from contextlib import contextmanager, suppress

import httpx

from tests.release.installations import PATIENCE
from tests.release.nodes import Nodes


class Notebooks(Nodes):
    """A node and its application start and end together, and in the same installation."""

    def __init__(self, release, home):
        super().__init__(release, home, "--app", "abci")
        self._script = release.source / "examples" / "abci_app" / "notebook.py"
        self._applications = {}
        self.acknowledged = []
        """Each note that its node has reported as committed."""

    def spawn(self, installation, node):
        folder, address = self.folder(node), self.config(node)["app"]["proxy_app"]
        with (folder / "app.log").open("ab") as log:
            command = ("python", self._script, address, folder / "app")
            self._applications[node] = installation.start(
                *command, stdout=log, stderr=subprocess.STDOUT
            )
        super().spawn(installation, node)

    def start(self, installation, nodes=None):
        """Also wait until the applications have replayed the chain."""

        def replayed(node):
            with suppress(httpx.TransportError):
                return not self.call(node, "status")["result"]["sync_info"]["catching_up"]

        super().start(installation, nodes)
        self.wait_until(lambda: all(map(replayed, self.all)), "the applications have replayed")

    def end(self, how, nodes=None):
        ending = [self._applications.pop(node) for node in nodes or list(self._applications)]
        try:
            super().end(how, nodes)
        finally:
            for application in ending:
                application.send_signal(signal.SIGKILL)
                application.wait(PATIENCE)

    def call(self, node, method, **parameters):
        url = self.config(node)["app"]["rpc_laddr"].replace("tcp:", "http:")
        request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": parameters}
        return self._http.post(url, json=request).json()

    @contextmanager
    def writing(self, name):
        """Two authors write at each node, until the end or until that node stops. It is
        entered once each of them has committed a note."""
        done = threading.Event()

        def write(node, author, size):
            number = 0
            with suppress(httpx.TransportError):
                while not done.wait(0.2):
                    note = f"{author}:{(number := number + 1)}:{'x' * size}."
                    tx = base64.b64encode(note.encode()).decode()
                    result = self.call(node, "broadcast_tx_commit", tx=tx).get("result")
                    if result and (result["check_tx"]["code"] or result["tx_result"]["code"]):
                        return
                    # The call waits for only ten seconds, which a busy machine may exceed.
                    while not result and self._count(node, author) < number:
                        if done.wait(0.2):
                            return
                    self.acknowledged.append(note)

        authors = [(node, f"{name}{node}s{size}", size) for node in self.all for size in (0, 20000)]
        threads = [threading.Thread(target=write, args=author) for author in authors]
        for thread in threads:
            thread.start()
        try:
            self.wait_until(
                lambda: {name for _, name, _ in authors} <= by_author(self.acknowledged).keys(),
                "every author has committed a note",
            )
            yield
        finally:
            done.set()
            for thread in threads:
                thread.join()

    def require_notes(self):
        """Each author's notes stand once and in order in every node's blocks and application, and
        no acknowledged one is missing. Like CometBFT, a node may lose one that was only pending."""
        self.settle()
        height = self.read(0, "/v1/status")["height"]
        for node in self.all:
            self.wait_until(lambda node=node: self._applied(node) >= height, "it has applied all")
            blocks = (self.call(node, "block", height=str(h + 1)) for h in range(height))
            txs = (tx for block in blocks for tx in block["result"]["block"]["data"]["txs"])
            notes = [base64.b64decode(tx).decode() for tx in txs]
            assert set(self.acknowledged) <= set(notes)
            for author, numbers in by_author(notes).items():
                assert numbers == list(range(1, len(numbers) + 1))
                assert self._count(node, author) == len(numbers)

    def _count(self, node, author):
        """How many of the author's notes the application has, or 0 if it cannot be asked."""
        result = self.call(node, "abci_query", data=author.encode().hex()).get("result")
        return int(base64.b64decode(result["response"]["value"])) if result else 0

    def _applied(self, node):
        return int(self.call(node, "abci_info")["result"]["response"].get("last_block_height", 0))


def by_author(notes):
    numbers = defaultdict(list)
    for note in notes:
        author, number, _ = note.split(":")
        numbers[author].append(int(number))
    return numbers

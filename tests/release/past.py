"""A chain's life under the first release, up to the moment when all its nodes are killed."""

import json
import os

from tests.release.load import LARGE, kill_under_load

ROWS = 6000
"""Of a kilobyte each, which makes a dozen batches."""


class Past:
    """Lives that life on `nodes`, and remembers what the release's users were told."""

    def __init__(self, release, nodes, files):
        self._release, self._nodes, self.files = release, nodes, files
        self.values = {"small": b"hello", "empty": b"", "large": os.urandom(5 * LARGE)}
        self.receipts = []
        self.backup = files / "backup.db"
        nodes.start(release)
        self._write_values()
        self._grant_and_revoke()
        for name in ("first", "second"):
            self._interrupt_load(name)
        release.bbext("backup", self.backup, "--home", nodes.folder(3))
        assert nodes.faults() == {}
        self.chain_id = nodes.read(0, "/v1/status")["chain_id"]
        # That release journals payloads, or their shards, which have a third of the size.
        self.killed = kill_under_load(release, nodes, least_event=LARGE // 4)

    def _commit(self, *command):
        home = ("--home", self._nodes.home)
        tx_id = json.loads(self._release.bbext(*command, "--json", *home))["id"]
        receipt = self.files / f"receipt-{len(self.receipts)}.json"
        receipt.write_text(json.dumps(self._receipt(tx_id)))
        self.receipts.append((tx_id, receipt))

    def _receipt(self, tx_id):
        def committed():
            return self._nodes.ask(0, f"/v1/transactions/{tx_id}").json().get("receipt")

        return self._nodes.wait_until(committed, "node 0 has the transaction")

    def _write_values(self):
        for key, value in self.values.items():
            (self.files / key).write_bytes(value)
            self._commit("put", key, "--file", self.files / key)

    def _grant_and_revoke(self):
        for name in ("granted", "revoked"):
            key = self._release.bbext("keygen", self.files / f"{name}.key").decode().strip()
            self._commit("grant", key)
        self._commit("put", "by-revoked", "in time", "--key", self.files / "revoked.key")
        self.values["by-revoked"] = b"in time"
        self._commit("revoke", key)

    def _interrupt_load(self, name):
        nodes, file = self._nodes, self.files / f"{name}.csv"
        rows = (f"{name}/{row:04},{'x' * 1000}\n" for row in range(ROWS))
        file.write_text("id,text\n" + "".join(rows))

        def stored(row):
            return nodes.ask(0, "/v1/value", key=f"{name}/{row:04}").is_success

        command = ("submit", file, "--key-field", "id", "--home", nodes.home, "--node", 0)
        with self._release.start("bbext", *command) as load:
            try:
                nodes.wait_until(lambda: stored(0), "the load has begun")
            finally:
                load.kill()
        assert not stored(ROWS - 1), "the load ended before it could be interrupted"

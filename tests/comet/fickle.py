"""The example application, steered by files in its folder, and with a log of its blocks.

hold-CALL   it stops at the end of that call, and says so in `held`, until the file is gone
early       Info reports a block that has run and is not committed, as some applications do
diverge     its hash is wrong
misreport   its results are wrong
defer       PrepareProposal leaves out the notes that say "later"
mark        PrepareProposal adds a note of its own
update      FinalizeBlock gives the fields in this JSON file, once a block has a note

A note that says "eventsN" has N events of 1 KB.
It refuses a block in which a note says "poison", or one says "jealous" and is not alone.
"""

import json
import os
import re
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "examples/abci_app"))
import notebook


class Fickle(notebook.Notebook):
    def __init__(self, home):
        super().__init__(home)
        self.home = home

    def has(self, name):
        return (self.home / name).exists()

    def hold(self, call):
        if self.has(f"hold-{call}"):
            (self.home / "held").touch()
        while self.has(f"hold-{call}"):
            time.sleep(0.01)

    def require(self, holds, problem):
        if not holds:
            (self.home / "misused").write_text(problem)
            os._exit(1)

    def require_idle(self, request):
        self.require(self.state["height"] == self.height, "a call between FinalizeBlock and Commit")
        self.require(self.height in (0, request.height - 1), f"a call for block {request.height}")

    def info(self, request):
        if self.has("early") and self.state["height"]:
            last = self.state["height"], bytes.fromhex(self.state["hash"])
            return dict(zip(("last_block_height", "last_block_app_hash"), last, strict=True))
        return super().info(request)

    def prepare_proposal(self, request):
        self.require_idle(request)
        txs = super().prepare_proposal(request)["txs"]
        if self.has("mark"):
            txs.insert(0, b"mark:%d:x" % (self.counts.get("mark", 0) + 1))
        return {"txs": [tx for tx in txs if not (b"later" in tx and self.has("defer"))]}

    def process_proposal(self, request):
        self.require_idle(request)
        jealous = len(request.txs) > 1 and any(b"jealous" in tx for tx in request.txs)
        if jealous or any(b"poison" in tx for tx in request.txs):
            return {"status": notebook.REJECT}
        return super().process_proposal(request)

    def finalize_block(self, request):
        self.require_idle(request)
        with (self.home / "ran").open("a") as log:
            log.write(f"{os.getpid()} {request.height}\n")
        if self.has("diverge") and request.txs:
            self.state["hash"] = "00"
        response = super().finalize_block(request)
        if self.has("misreport") and request.txs:
            response["tx_results"][0]["gas_used"] = 99
        if self.has("update") and request.txs:
            response |= json.loads((self.home / "update").read_text())
        self.hold("finalize")
        return response

    def write(self, author, number, text):
        result = super().write(author, number, text)
        if asked := re.fullmatch(rb"events(\d+)", text):
            memos = (b"%01000d" % place for place in range(int(asked[1])))
            result["events"] = [notebook.event(b"many", memo=memo) for memo in memos]
        return result

    def commit(self, request):
        self.require(self.state["height"] != self.height, "a Commit without a block")
        self.hold("before-commit")
        response = super().commit(request)
        self.hold("commit")
        return response


if __name__ == "__main__":
    notebook.main(Fickle)

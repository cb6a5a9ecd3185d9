"""One of four validators is faulty. The others lose nothing, and show true commits."""

import sys

import pytest

from tests.comet.chains import Chain, genesis_file, until
from tests.comet.traitor import GAS

pytestmark = pytest.mark.slow

ROUNDS, NOTES = 4, 5
LONGER = ["hog", "liar", "censor", "equivocator", "two-nodes"]


@pytest.mark.parametrize(
    "behaviour", ["abuser", *(pytest.param(name, marks=pytest.mark.interop) for name in LONGER)]
)
def test_the_honest_nodes_lose_nothing(tmp_path, behaviour):
    file = genesis_file(tmp_path, consensus_params={"block": {"max_gas": GAS}})
    with Chain(tmp_path / "chain", comet_genesis=file) as chain:
        chain.commands[3] = [sys.executable, "-m", "tests.comet.traitor", "{folder}", behaviour]
        chain.spawn(3)
        chain.start(range(3))
        honest = chain.rpcs[:3]
        until(lambda: all(rpc.height() and rpc("net_info")["n_peers"] == "3" for rpc in honest))
        if behaviour in ("hog", "abuser"):
            until(lambda: honest[0].value("hog") == "1")
        for count in range(NOTES, ROUNDS * NOTES + 1, NOTES):
            for node, rpc in enumerate(honest):
                rpc.send(*(f"n{node}:{i + 1}:{'x' * 1000}" for i in range(count - NOTES, count)))
            until(lambda: all(rpc("num_unconfirmed_txs")["total"] == "0" for rpc in honest))
            assert [rpc.value(f"n{node}") for node, rpc in enumerate(honest)] == [str(count)] * 3

        last = max(rpc.height() for rpc in honest)
        for rpc in honest:
            rpc.reach(last)
            assert rpc("block", height=last) == honest[0]("block", height=last)
        for height in range(2, last + 1):
            rpc = honest[height % 3]
            assert rpc.signers(rpc("commit", height=height)["signed_header"]["commit"]) > 2
            rpc.signers(rpc("block", height=height)["block"]["last_commit"])
        assert chain.processes[3].poll() is None
        chain.require_proper_use()

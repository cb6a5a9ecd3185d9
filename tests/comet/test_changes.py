"""The validators of an ABCI chain change while it takes transactions."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace

import httpx
import pytest

from bbext_comet.history import History
from tests.comet.chains import Chain, RpcError, b64, genesis_file, until

FIRST = 100


def write(rpc, author, goes_on):
    """How many notes the node has taken."""
    count = 0
    with suppress(RpcError, httpx.TransportError):
        while goes_on():
            assert not rpc("broadcast_tx_sync", tx=b64(f"{author}:{count + 1}:x"))["code"]
            count += 1
            time.sleep(0.05)
    assert count
    return count


def power(rpc):
    return rpc("status")["validator_info"]["voting_power"]


@pytest.mark.slow
def test_a_validator_is_replaced_by_two(tmp_path):
    file = genesis_file(tmp_path, initial_height=FIRST)
    with Chain(tmp_path / "chain", nodes=2, comet_genesis=file) as chain:
        cards = [chain.enrol(), chain.enrol()]
        chain.start()
        leaver, stayer, *newcomers = chain.rpcs
        stayer.reach(FIRST)
        assert (power(leaver), power(newcomers[0])) == ("1", "0")
        with pytest.raises(RpcError, match="this node is no validator"):
            newcomers[0].commit("early:1:x")

        with ThreadPoolExecutor() as writers:
            deadline = time.monotonic() + 60

            def goes_on():
                return chain.processes[0].poll() is None and time.monotonic() < deadline

            taken = writers.map(write, (leaver, stayer), ("leaver", "stayer"), [goes_on] * 2)
            chain.approve_change(cards, remove=[0])
            counts = list(map(str, taken))
        assert chain.processes[0].wait(60) == 0

        until(lambda: all(rpc.height() and power(rpc) == "1" for rpc in newcomers))
        until(lambda: [stayer.value("leaver"), stayer.value("stayer")] == counts, 20)
        last = max(rpc.commit(f"new{i}:1:x") for i, rpc in enumerate(newcomers))
        for rpc in (stayer, *newcomers):
            rpc.reach(last)
            assert [rpc.value(key) for key in ("leaver", "stayer", "new0")] == [*counts, "1"]
        known = {peer["node_info"]["id"] for peer in stayer("net_info")["peers"]}
        assert known == {rpc("status")["node_info"]["id"] for rpc in newcomers}

        rpc, signers, expected = newcomers[1], [], None
        for height in range(FIRST, last + 1):
            block = rpc("block", height=height)["block"]
            assert block == stayer("block", height=height)["block"]
            assert expected in (None, block["header"]["validators_hash"])
            expected = block["header"]["next_validators_hash"]
            signers.append(rpc.signers(rpc("commit", height=height)["signed_header"]["commit"]))
            assert height == FIRST or rpc.signers(block["last_commit"]) == signers[-2]
        assert [count for count, _ in itertools.groupby(signers)] == [2, 3]
        chain.require_proper_use()


def test_a_former_validators_bundles_count_and_a_coming_ones_do_not():
    sets = [SimpleNamespace(start=start, keys=[bytes([start])]) for start in (1, 5, 9)]
    epochs = SimpleNamespace(history=SimpleNamespace(validator_sets=sets))
    chain = SimpleNamespace(store=None, epochs=epochs)
    history = History(SimpleNamespace(offset=FIRST), chain, SimpleNamespace(last_height=lambda: 0))
    assert history.authors(FIRST + 8) == {b"\1", b"\5"}

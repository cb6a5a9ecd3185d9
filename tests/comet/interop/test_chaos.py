"""CometBFT's own applications, while nodes and applications are killed under load."""

import itertools
import random
import threading
import time
from collections import Counter
from contextlib import suppress

import httpx
import pytest

from bbext_tools.audit import audit
from interop.real import BIN, KVSTORE
from tests.comet.chains import Chain, RpcError, b64, until

pytestmark = pytest.mark.interop

E2E = f"{BIN / 'node'} {{home}}/app.toml"
BLOWS = ["node", "application", "both", "node", "application", "every application", "everything"]


def write(rpc, name, stop, committed):
    for count in itertools.count():
        if stop.wait(0.1):
            return
        tx = f"{name}-{count}={'v' * (20_000 if count % 5 == 0 else 20)}"
        with suppress(RpcError, httpx.TransportError):
            rpc.send(*(f"{name}-{count}-{i}=v" for i in range(5)))
            if (done := rpc("broadcast_tx_commit", tx=b64(tx)))["height"] != "0":
                committed[tx] = int(done["height"])


def strike(chain, blow, node):
    victims = list(chain.nodes) if blow.startswith("every") else [node]
    if "application" not in blow:
        chain.kill(victims)
    if blow != "node":
        chain.kill_applications(victims)
    if "application" in blow:
        for victim in victims:
            chain.spawn_application(victim)
    else:
        chain.start(victims)


def value(rpc, key):
    with suppress(RpcError):
        return rpc.value(key)


@pytest.mark.parametrize("command", [KVSTORE, E2E], ids=["kvstore", "e2e"])
def test_nothing_is_lost_and_nothing_runs_twice(tmp_path, command, seed):
    chance, stop, committed = random.Random(seed), threading.Event(), {}
    with Chain(tmp_path, command) as chain:
        for node, config in enumerate(chain.configs):
            file = chain.app_file(node, "app.toml")
            lines = {"chain_id": "e2e", "listen": config.app["proxy_app"], "dir": file.parent}
            file.write_text("".join(f'{key} = "{text}"\n' for key, text in lines.items()))
        chain.begin()
        chain.restart_with_an_open_block(lambda: chain.rpcs[0].send("open=1"))
        writers = [
            threading.Thread(target=write, args=(rpc, f"n{node}", stop, committed))
            for node, rpc in enumerate(chain.rpcs)
        ]
        for writer in writers:
            writer.start()
        try:
            for blow in chance.sample(BLOWS, len(BLOWS)):
                time.sleep(chance.random() / 2)
                strike(chain, blow, chance.randrange(4))
                reached = max(rpc.height() for rpc in chain.rpcs)
                for rpc in chain.rpcs:
                    rpc.reach(reached + 3)
        finally:
            stop.set()
            for writer in writers:
                writer.join()

        height = max(rpc.commit(f"last{node}=1") for node, rpc in enumerate(chain.rpcs))
        for rpc in chain.rpcs:
            rpc.reach(height + 1)
        first = chain.rpcs[0]
        blocks = {h: first.txs(h) for h in range(1, height + 1)}
        counts = Counter(tx for txs in blocks.values() for tx in txs)
        assert len(committed) > 10
        assert chain.rpcs[0].value("open") == "1"
        assert set(counts.values()) == {1}
        assert all(tx.encode() in blocks[h] for tx, h in committed.items())
        for node, rpc in enumerate(chain.rpcs):
            assert rpc("block", height=height + 1) == first("block", height=height + 1)
            for key, _, expected in (tx.partition("=") for tx in committed):
                assert until(lambda rpc=rpc, key=key: value(rpc, key)) == expected
            if command == KVSTORE:
                assert rpc("abci_info")["response"]["data"] == f'{{"size":{counts.total()}}}'
            assert "Traceback" not in chain.log(node)
            assert "is faulty" not in chain.log(node)
            assert "panic" not in (chain.folder(node) / "app.log").read_text()
        assert audit(chain.folder(0)).height > height


@pytest.mark.parametrize("engine", ["acs", "leader"])
def test_the_other_engines(tmp_path, engine):
    with Chain(tmp_path, KVSTORE, engine=engine) as chain:
        chain.begin()
        chain.kill([3])
        height = max(rpc.commit(f"key{node}:rewritten") for node, rpc in enumerate(chain.rpcs[:3]))
        chain.start([3])
        chain.rpcs[3].reach(height + 1)
        assert [chain.rpcs[3].value(f"key{node}") for node in range(3)] == ["rewritten"] * 3
        assert chain.rpcs[3]("commit", height=height)["canonical"]

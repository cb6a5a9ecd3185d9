import os
import re
import subprocess
from collections import Counter
from random import Random

import pytest

from bbext_lab.chaos import outage
from bbext_lab.chaos.load import Promises
from bbext_lab.chaos.plan import BETRAYAL, KINDS, plan_faults
from bbext_lab.chaos.traitor import BEHAVIOURS
from bbext_lab.chaos.verdict import judge
from bbext_node.errors import NodeError
from tests.harness import BBEXT
from tests.node.conftest import make_network  # noqa: F401


@pytest.mark.slow
def test_a_short_run_on_real_processes():
    command = [BBEXT, "chaos", "--faults", "2", "--seed", "271"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "To replay: bbext chaos --faults 2 --nodes 4 --engine fast --seed 271" in done.stdout
    assert "Faults: 1 betrayal, 1 power-cut-all" in done.stdout
    assert re.search(r"ok: all [1-9]\d+ acknowledged transactions", done.stdout)


@pytest.mark.parametrize(("nodes", "t"), [(4, 1), (7, 2)])
def test_a_plan_follows_from_its_seed_and_stays_within_t(nodes, t, seed):
    faults = plan_faults(300, nodes, t, seed)
    assert faults == plan_faults(300, nodes, t, seed)
    kinds = Counter(fault.kind for fault in faults)
    assert (set(kinds), kinds.total()) == ({*KINDS, BETRAYAL}, 300)
    assert {fault.detail for fault in faults} == {"", *BEHAVIOURS, *outage.MOMENTS}
    faulty = set()
    for fault in faults:
        if fault.kind == BETRAYAL:
            faulty |= set(fault.victims)
        assert fault.kind != "wipe" or len(faulty) + len(fault.victims) <= t
    assert len(faulty) == 1


def test_a_power_cut_keeps_what_was_synced_and_may_lose_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "kill", lambda *_: None)
    synced, rest, outcomes = b"s" * 1000, b"u" * 5000, set()
    for seed in range(20):
        folder = tmp_path.resolve() / str(seed)
        sealed, log = folder / "data/bodies/sealed/1.body", folder / "data/bodies/2.log"
        sealed.parent.mkdir(parents=True)
        sealed.write_bytes(b"sealed")
        with log.open("ab", buffering=0) as file, outage.Outage(folder, Random(seed), "2"):
            for data in (synced, rest):
                file.write(data)
                os.fdatasync(file.fileno())
        torn, left = outage.power_on(folder), log.read_bytes()
        assert left.startswith(synced)
        assert sealed.read_bytes() == b"sealed"
        assert torn == (set() if left == synced + rest else {"bodies"})
        outcomes.add({synced: "lost", synced + rest: "kept"}.get(left, "torn"))
    assert outcomes == {"lost", "kept", "torn"}


async def test_the_verdict_notices_each_broken_promise(make_network, autojump_clock):  # noqa: F811
    net = make_network()
    await net.start()
    await net.grow(1)
    await net.settle()
    await net.kill(3)
    await net.grow(1)
    await net.settle()
    folders = {node: net.folder(node) for node in range(3)}
    lost, moved, forked, swapped = (Promises() for _ in range(4))
    swapped.accepted[0] = net.acknowledged[::-1]
    lost.acknowledged[bytes(32)] = 0
    moved.heights[net.acknowledged[0]].add(2)
    forked.hashes[1].add(bytes(32))
    assert judge(folders, Promises())[:2] == (2, 2)
    for promises, complaint in ((lost, "is lost"), (moved, "has moved"), (forked, "forked")):
        with pytest.raises(NodeError, match=complaint):
            judge(folders, promises)
    with pytest.raises(NodeError, match="overtaken one that node 0 accepted earlier"):
        judge(folders, swapped)
    swapped.repeated.add(net.acknowledged[0])
    judge(folders, swapped)
    with pytest.raises(NodeError, match="the chains differ"):
        judge({**folders, 3: net.folder(3)}, Promises())

import re
import subprocess
from collections import Counter

import pytest

from bbext_lab.chaos.load import Promises
from bbext_lab.chaos.run import BETRAYAL, KINDS, plan_faults
from bbext_lab.chaos.verdict import judge
from bbext_node.errors import NodeError
from tests.harness import BBEXT


def test_a_short_run_on_real_processes():
    command = [BBEXT, "chaos", "--faults", "4", "--seed", "178"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "To replay: bbext chaos --faults 4 --nodes 4 --engine acs --seed 178" in done.stdout
    assert "Faults: 1 betrayal, 1 kill-all, 1 partition, 1 wipe" in done.stdout
    assert re.search(r"ok: all [1-9]\d+ acknowledged transactions", done.stdout)


@pytest.mark.parametrize(("nodes", "t"), [(4, 1), (7, 2)])
def test_a_plan_follows_from_its_seed_and_stays_within_t(nodes, t, seed):
    faults = plan_faults(100, nodes, t, seed)
    assert faults == plan_faults(100, nodes, t, seed)
    kinds = Counter(fault.kind for fault in faults)
    assert (set(kinds), kinds[BETRAYAL], kinds.total()) == ({*KINDS, BETRAYAL}, 1, 100)
    faulty = set()
    for fault in faults:
        if fault.kind == BETRAYAL:
            faulty = set(fault.victims)
        assert fault.kind != "wipe" or len(faulty) + len(fault.victims) <= t


async def test_the_verdict_notices_each_broken_promise(make_network, autojump_clock):
    net = make_network()
    await net.start()
    await net.grow(1)
    await net.settle()
    await net.kill(3)
    await net.grow(1)
    await net.settle()
    folders = {node: net.folder(node) for node in range(3)}
    lost, moved, forked = Promises(), Promises(), Promises()
    lost.acknowledged[bytes(32)] = 0
    moved.heights[net.acknowledged[0]].add(2)
    forked.hashes[1].add(bytes(32))
    assert judge(folders, Promises())[:2] == (2, 2)
    for promises, complaint in ((lost, "is lost"), (moved, "has moved"), (forked, "forked")):
        with pytest.raises(NodeError, match=complaint):
            judge(folders, promises)
    with pytest.raises(NodeError, match="the chains differ"):
        judge({**folders, 3: net.folder(3)}, Promises())

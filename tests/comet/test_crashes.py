"""A node, its application or both are killed at chosen points. No block may run twice."""

import os
import shutil
import signal
from pathlib import Path

import pytest

from bbext_tools.cluster import LOG
from tests.comet.chains import Chain, RpcError, b64, until

pytestmark = pytest.mark.slow

POINTS = ["finalize", "before-commit", "commit"]


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """With one node, nobody else has a result that this one has lost."""
    with Chain(tmp_path_factory.mktemp("abci"), nodes=1) as chain:
        chain.begin()
        yield chain


def stop_at(chain, point):
    """Returns the number of the note that is in the open block."""
    (rpc,) = chain.rpcs
    number = int(rpc.value("ada")) + 2
    rpc.commit(f"ada:{number - 1}:before")
    chain.app_file(0, "held").unlink(missing_ok=True)
    (chain.folder(0) / LOG).write_text("")
    chain.app_file(0, f"hold-{point}").touch()
    rpc("broadcast_tx_async", tx=b64(f"ada:{number}:during"))
    until(chain.app_file(0, "held").exists)
    return number


def asks_for_a_restart(chain):
    chain.require_proper_use()
    return "restart the application now" in chain.log(0)


def require_recovery(chain, number):
    (rpc,) = chain.rpcs
    until(lambda: asks_for_a_restart(chain) or (rpc.height() and rpc.value("ada") == str(number)))
    assert not asks_for_a_restart(chain)
    rpc.commit(f"ada:{number + 1}:after")
    assert rpc("tx_search", query="note.author = 'ada'")["total_count"] == str(number + 1)
    assert rpc("num_unconfirmed_txs")["total"] == "0"
    chain.require_proper_use()


def courier_of(chain):
    tasks = Path(f"/proc/{chain.processes[0].pid}/task")
    (pid,) = (pid for task in tasks.iterdir() for pid in (task / "children").read_text().split())
    return int(pid)


@pytest.mark.parametrize(("point", "early"), [("finalize", False), *((p, True) for p in POINTS)])
def test_the_application_outlives_its_node(chain, point, early):
    if early:
        chain.app_file(0, "early").touch()
    number, application = stop_at(chain, point), chain.applications[0]
    chain.kill([0])
    chain.app_file(0, f"hold-{point}").unlink()
    chain.start()
    require_recovery(chain, number)
    assert chain.applications[0] is application


@pytest.mark.parametrize("point", POINTS)
def test_the_node_outlives_its_application(chain, point):
    number = stop_at(chain, point)
    chain.kill_applications([0])
    chain.app_file(0, f"hold-{point}").unlink()
    chain.spawn_application(0)
    require_recovery(chain, number)


def test_both_are_killed_with_a_block_that_has_run(chain):
    number = stop_at(chain, "finalize")
    chain.kill([0])
    chain.app_file(0, "hold-finalize").unlink()
    until(lambda: (chain.folder(0) / "data/abci/call").read_bytes()[:1] == b"r")
    chain.kill_applications([0])
    chain.start()
    require_recovery(chain, number)


def test_without_word_from_the_courier_the_node_waits_for_a_restart(chain):
    number = stop_at(chain, "finalize")
    os.kill(courier_of(chain), signal.SIGKILL)
    chain.app_file(0, "hold-finalize").unlink()
    until(lambda: asks_for_a_restart(chain))
    assert chain.rpcs[0]("status")["sync_info"]["catching_up"]
    (chain.folder(0) / LOG).write_text("")
    chain.kill_applications([0])
    chain.spawn_application(0)
    require_recovery(chain, number)


def test_an_application_that_has_lost_its_data_is_replayed(chain):
    chain.rpcs[0].commit("bea:1:kept")
    chain.kill_applications([0])
    chain.app_file(0, "notebook.json").unlink()
    chain.spawn_application(0)

    def value():
        try:
            return chain.rpcs[0].value("bea:1")
        except RpcError:
            return None

    assert until(value) == "kept"
    chain.require_proper_use()


def test_other_results_in_a_replay_stop_the_node_and_a_lost_index_is_rebuilt(chain):
    height = chain.rpcs[0].commit("cy:1:x")
    before = chain.rpcs[0]("block_results", height=height)
    chain.kill([0])
    shutil.rmtree(chain.folder(0) / "data/abci")
    chain.spawn(0)
    chain.processes[0].wait(60)
    assert "this node has results only up to height 0; remove the app" in chain.cause_of_death(0)

    chain.kill_applications([0])
    chain.app_file(0, "notebook.json").unlink()
    chain.app_file(0, "misreport").touch()
    chain.spawn(0)
    chain.processes[0].wait(60)
    assert "its results or parameters are not those" in chain.cause_of_death(0)

    chain.kill_applications([0])
    chain.app_file(0, "misreport").unlink()
    chain.start()
    chain.rpcs[0].reach(height)
    assert chain.rpcs[0]("block_results", height=height) == before

"""`bbext bench`: its arithmetic, and a short run on shaped links."""

import json
from itertools import islice

import pytest

from bbext_lab.bench.chain import Setup
from bbext_lab.bench.load import Commit, schedule, steady_rate
from bbext_lab.bench.run import capacity, measure
from bbext_lab.wan.links import Links
from bbext_node.errors import NodeError
from tests.harness import bbext

RELEASED_FIELDS = {
    *("work", "nodes", "down", "unit", "figure", "limit", "ratio", "p50_ms", "p99_ms", "seconds"),
    *("blocks", "committed_bytes", "wire_bytes", "wire_ratio", "cpu_seconds", "peak_memory_bytes"),
}


def blocks(times, size=16):
    return [Commit(0, done, 1) for done in times for _ in range(size)]


@pytest.mark.parametrize("first", [2.1, 3, 3.9, 7])
def test_the_steady_rate_ignores_warm_up_drain_and_where_blocks_fall(first):
    steady = blocks(first + 2 * block for block in range(15))
    assert steady_rate(blocks([1], 90) + steady + blocks([99]), 30) == pytest.approx(8, rel=0.02)


def test_a_stall_lowers_the_steady_rate():
    assert steady_rate(blocks(range(2, 20, 2)), 30) < 8 * 0.6


def test_a_job_that_is_sent_before_much_commits_has_no_steady_rate():
    assert steady_rate([], 30) is None
    assert steady_rate(blocks([5, 6, 7]), 5) is None


def test_one_writer_is_bound_by_its_uplink_and_several_by_plain_tcp():
    assert capacity(Links(mbit=8), 4, 1, tcp=900_000) == 1_000_000
    assert capacity(Links(mbit=8), 4, 4, tcp=900_000) == 1_200_000
    assert capacity(Links(delay_ms=5), 4, 1, tcp=900_000) == 1_200_000


def test_a_schedule_keeps_its_rate_and_shares_the_load_among_the_writers():
    assert list(islice(schedule(4, [5, 6], at_random=False), 3)) == [(0, 5), (0.25, 6), (0.5, 5)]
    times, nodes = zip(*islice(schedule(4, [5, 6], at_random=True), 4000), strict=True)
    assert (times[-1], nodes.count(5)) == pytest.approx((1000, 2000), rel=0.05)


@pytest.mark.slow
def test_a_scheduled_load_commits_all_that_falls_due():
    done = bbext("bench", "--nodes", 1, "--rate", 20, "--scale", 0.03, "--at-random", "--json")
    assert done.returncode == 0, done.stderr
    (report,) = json.loads(done.stdout)["results"]
    assert (report["work"], report["offered_rate"]) == ("medium", 20)
    assert report["committed_bytes"] == pytest.approx(18 * 100_000, rel=0.01)


def test_writers_must_be_up():
    with pytest.raises(NodeError, match="--writers is 4, but 3 nodes are up"):
        measure(Setup(down=1), "large", writers=4)


@pytest.mark.system
def test_a_run_on_shaped_links_reports_their_limits():
    links = ["--link-mbit", 40, "--delay-ms", 20, "--loss", 0.001]
    works = ["--work", "large", "--work", "idle", "--scale", 0.02]
    done = bbext("bench", *links, *works, "--writers", 1, "--json")
    assert done.returncode == 0, done.stderr
    large, idle = json.loads(done.stdout)["results"]
    assert large.keys() >= RELEASED_FIELDS
    assert large["links"] == {"mbit": 40, "delay_ms": 20, "loss": 0.001}
    assert large["committed_bytes"] == pytest.approx(8 * 2**20, rel=0.001)
    assert large["limit"] == pytest.approx(40e6 / 8 / 2**20, rel=0.001)
    assert 0 < large["ratio"] < 1
    assert 0 < large["tcp_mbit"] < 44
    assert 1 <= large["wire_ratio"] < large["ip_ratio"] / 1.03
    assert large["peak_memory_bytes"] > 2**24
    assert idle["limit"] == idle["message_delay_ms"] >= 20
    assert idle["p50_ms"] >= 3 * 20

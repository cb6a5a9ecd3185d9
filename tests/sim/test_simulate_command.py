import json

import pytest
from typer.testing import CliRunner

from bbext_chain.extension.suite import Mode
from bbext_tools.cli import app


def bbext(line):
    return CliRunner().invoke(app, line.split())


@pytest.mark.parametrize("protocol", ["async-rb", "async-ba", "acs", "fast", "leader"])
def test_json_is_judged_counted_and_the_same_for_a_seed(protocol):
    line = f"simulate {protocol} --nodes 5 --size 2000 --adversary mixed --json --seed"
    result = bbext(f"{line} 3")
    run = json.loads(result.stdout)
    assert result.exit_code == 0
    assert [run["agreement"], run["validity"], run["termination"]] == [True] * 3
    assert 0 < run["busiest_node_bytes"] < run["honest_bytes"]
    assert run["faulty_parties"] == [0]
    assert bbext(f"{line} 3").stdout == result.stdout


@pytest.mark.parametrize(
    ("options", "faulty"),
    [("", "none"), ("--faulty 1", "(silent)"), ("--adversary twins --faulty 1", "0 (twins)")],
)
def test_default_output_is_readable(options, faulty):
    lines = bbext(f"simulate async-rb --nodes 7 --size 5000 {options}").stdout.splitlines()
    assert lines[0] == "protocol      async-rb, n = 7, t = 2, l = 5,000 bytes, seed 0"
    assert lines[2].endswith(faulty)
    assert "agreement     holds" in lines


@pytest.mark.parametrize("protocol", ["async-rb", "async-ba", "acs", "fast", "leader", "lanes"])
def test_one_node_and_no_bytes(protocol):
    assert bbext(f"simulate {protocol} --nodes 1 --size 0 --adversary twins").exit_code == 0


@pytest.mark.parametrize("engine", ["acs", "fast", "leader", "lanes"])
def test_idle_engine_sends_nothing(engine):
    assert json.loads(bbext(f"simulate {engine} --idle 4 --json").stdout)["honest_bytes"] == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("simulate paxos", "choose from acs, async-ba"),
        ("simulate async-rb --nodes 0", "from 1 to 256"),
        ("simulate async-rb --nodes 257", "from 1 to 256"),
        ("simulate async-rb --size -1", "size must be"),
        ("simulate async-rb --nodes 6 --faulty 2", "t from 0 to 1"),
        ("simulate async-rb --nodes 7 --faulty 2 --tolerate 1", "more than the 1"),
        ("simulate async-rb --adversary kind", "choose from silent, crash"),
        ("simulate async-rb --mode \x1b[2J", "choose from eager"),
        ("simulate async-ba --close early", "--close idle"),
        ("simulate acs --idle 5", "from 0 to 4"),
        ("simulate lanes --batches 0", "from 1 to 100"),
        ("simulate lanes --outages -1", "from 0 to 100"),
        ("simulate lanes --engine raft", "choose from acs"),
        ("campaign --protocol paxos", "no protocol named"),
        ("conform", "name a broadcast"),
        ("conform --engine raft", "choose from acs"),
    ],
)
def test_bad_option_gives_one_line_that_names_the_cause(line, cause):
    result = bbext(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr
    assert result.stderr[:-1].isprintable()


def test_help_names_every_mode():
    assert all(mode in bbext("simulate --help").stdout for mode in Mode)


@pytest.mark.parametrize("protocol", ["async-rb", "lanes --batches 1 --idle 6"])
def test_in_relay_the_sender_uploads_one_copy_and_all_send_the_least(protocol):
    size, options = 100_000, "--nodes 7 --mode relay --accumulator merkle --json"
    run = json.loads(bbext(f"simulate {protocol} --size {size} {options}").stdout)
    assert 6 * size < run["honest_bytes"] < 6.3 * size
    assert run["busiest_node_bytes"] < 1.1 * size


def test_campaign_counts_what_it_ran():
    result = bbext("campaign --runs 4 --protocol short-rb --protocol async-rb --seed 5")
    assert result.exit_code == 0
    assert result.stdout.endswith("no breach in 4 schedules (seed 5)\n")

"""The byte targets at 1 MiB, on serialised messages with the oracles included."""

import pytest

from bbext_chain import Committee
from bbext_chain.sim import simulate

MIB = 2**20

every_n = pytest.mark.parametrize("n", [4, 7, 16, 31, 64])


def cost(protocol, n, **options):
    """Honest bytes over (n - 1)l, and the busiest node's over l."""
    report = simulate(protocol, nodes=n, size=MIB, **options)
    assert not report.breaches
    return report.honest_bytes / (n - 1) / MIB, report.busiest_node_bytes / MIB


@every_n
def test_whole_without_faults(n):
    assert 1 < cost("async-rb", n)[0] <= 1.03


@every_n
def test_whole_with_t_silent_and_closed(n):
    assert 1.6 < cost("async-rb", n, adversary="silent", close="idle")[0] <= 1.72


@every_n
def test_shards_without_faults(n):
    total, busiest = cost("async-rb", n, mode="shards")
    assert 1 < total <= 1.55
    assert busiest <= 3.1


@pytest.mark.parametrize("n", [4, 7, 16])
def test_relay_without_faults(n):
    total, busiest = cost("async-rb", n, mode="relay")
    assert 1 < total <= 1.03
    assert busiest <= (n - 1) / Committee.of(n).quorum + 0.01


@every_n
def test_agreement_on_equal_inputs(n):
    assert cost("async-ba", n)[0] <= 0.05


@every_n
def test_eager_sends_all_that_can_be_sent(n):
    """No adversary draws more than this mode volunteers, and Merkle has the longer witnesses."""
    assert 3.6 < cost("async-rb", n, mode="eager", accumulator="merkle")[0] <= 4.1


@pytest.mark.parametrize("mode", ["whole", "shards", "relay"])
@pytest.mark.parametrize("adversary", ["false-need", "false-shards", "withholder"])
def test_adversary_with_early_timers_and_closing(mode, adversary):
    options = {"schedule": "early-timers", "close": "early"}
    assert cost("async-rb", 7, mode=mode, adversary=adversary, **options)[0] <= 4.1

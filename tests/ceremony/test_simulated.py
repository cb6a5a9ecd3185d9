import pytest

from bbext_chain.crypto import knowledge
from bbext_chain.sim import simulate
from bbext_chain.sim.ceremony.cheats import CHEATS

CHEAT_GOES_LAST = 1


def run(adversary, nodes=4):
    return simulate("ceremony", nodes=nodes, size=0, adversary=adversary, seed=CHEAT_GOES_LAST)


@pytest.mark.parametrize("adversary", sorted(CHEATS.keys() - {"pool"}))
def test_a_cheat_stops_the_ceremony_and_is_named(adversary):
    report = run(adversary)
    assert not report.breaches
    assert {party for party, _ in report.blamed} == set(range(4)) - set(report.honest)


def test_t_cheats_that_pool_their_secrets_have_neither_the_coin_nor_the_trapdoor():
    report = run("pool", nodes=7)
    assert len(report.honest) == 5
    assert not report.breaches
    assert not report.blamed


def test_without_its_proof_the_last_cheat_would_own_the_trapdoor(monkeypatch):
    monkeypatch.setattr(knowledge, "verify", lambda *_: True)
    assert "the cheats know the trapdoor" in run("fresh-powers").breaches

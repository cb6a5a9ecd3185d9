import shlex
from random import Random

import pytest
from typer.testing import CliRunner

from bbext_chain import Committee, Fault
from bbext_chain.crypto.accumulator import MerkleAccumulator
from bbext_chain.crypto.bilinear import BilinearAccumulator
from bbext_chain.extension.blocks import Reconstruction
from bbext_chain.extension.repair import Repair
from bbext_chain.sim import Report, simulate
from bbext_chain.sim.asynchronous.adversaries import ADVERSARIES
from bbext_chain.sim.campaign import draw, run_campaign
from bbext_chain.sim.catalogue import CHOICES, SCENARIOS, make_case
from bbext_tools.cli import app

pytestmark = pytest.mark.slow

PROTOCOLS = ["async-rb", "async-ba", "acs", "leader", "fast", "short-rb", "binary-ba"]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_quick_slice(protocol):
    for case, breaches in run_campaign({protocol: SCENARIOS[protocol]}, runs=30, seed=0):
        assert not breaches, case.command


@pytest.mark.parametrize("protocol", PROTOCOLS[:4])
def test_draws_cover_every_size_adversary_and_option(protocol):
    scenario, random = SCENARIOS[protocol], Random(0)
    cases = [draw(protocol, scenario, random, {}) for _ in range(2000)]
    assert {case.nodes for case in cases} == set(range(4, 14))
    assert {case.adversary for case in cases} == set(ADVERSARIES)
    for option in CHOICES.keys() & set(scenario.options) - {"close"}:
        assert {getattr(case, option) for case in cases} >= set(CHOICES[option])
    assert all(make_case(**vars(case)) == case for case in cases)


def remove_the_re_encoding_check(monkeypatch):
    monkeypatch.setattr(Reconstruction, "_matches", lambda *_: True)


def make_the_quorum_one_too_small(monkeypatch):
    monkeypatch.setattr(Committee, "quorum", property(lambda self: self.n - self.t - 1))


def skip_the_witness_check(monkeypatch):
    for accumulator in (MerkleAccumulator, BilinearAccumulator):
        monkeypatch.setattr(accumulator, "verify", lambda *_: True)


@pytest.mark.parametrize(
    ("mutate", "breach"),
    [
        (remove_the_re_encoding_check, "no agreement"),
        (make_the_quorum_one_too_small, "no agreement"),
        (skip_the_witness_check, "no termination"),
    ],
)
def test_campaign_catches_a_mutation_and_its_command_replays_it(mutate, breach, monkeypatch):
    mutate(monkeypatch)
    outcomes = run_campaign({"async-rb": SCENARIOS["async-rb"]}, runs=400, seed=0)
    case = next(case for case, breaches in outcomes if breach in breaches)
    arguments = shlex.split(case.command)[1:]
    replay = CliRunner().invoke(app, arguments)
    assert replay.exit_code == 1
    assert breach in replay.stderr
    monkeypatch.undo()
    assert CliRunner().invoke(app, arguments).exit_code == 0


def test_campaign_command_stops_at_a_breach_with_the_replay(monkeypatch):
    skip_the_witness_check(monkeypatch)
    result = CliRunner().invoke(app, ["campaign", "--protocol", "async-rb"])
    assert result.exit_code == 1
    assert result.stdout.startswith("replay: bbext simulate async-rb --nodes")


def test_an_exception_is_a_breach(monkeypatch):
    monkeypatch.setattr(Repair, "input", lambda *_: 1 / 0)
    outcomes = run_campaign({"async-rb": SCENARIOS["async-rb"]}, runs=5, seed=0)
    assert any("ZeroDivisionError" in str(breaches) for _, breaches in outcomes)


def test_sending_shards_twice_breaks_the_byte_bound(monkeypatch):
    serve = Repair._serve

    def forgetful(self):
        self._not_shared = set(self.context.others)
        return serve(self)

    monkeypatch.setattr(Repair, "_serve", forgetful)
    report = simulate("async-rb", nodes=4, size=9000, mode="eager", close="idle")
    assert "over the bound" in report.breaches[-1]


def test_only_an_honest_party_blaming_an_honest_one_is_a_breach():
    faults = [(0, 1, Fault.REPEATED), (0, 2, Fault.MALFORMED), (2, 0, Fault.MALFORMED)]
    verdicts = {"agreement": True, "validity": True, "termination": True}
    report = Report(**verdicts, honest=[0, 1], bytes_sent={}, faults=faults)
    assert report.breaches == ["honest party 1 blamed: repeated"]


@pytest.mark.parametrize(
    ("adversary", "fault"),
    [
        ("equivocator", Fault.WRONG_VALUE),
        ("twins", Fault.WRONG_VALUE),
        ("vote-flipper", Fault.BAD_SIGNATURE),
        ("garbage", Fault.MALFORMED),
        ("replay", Fault.BAD_SIGNATURE),
        ("non-codeword", Fault.NOT_A_CODEWORD),
        ("false-shards", Fault.BAD_WITNESS),
        ("false-need", Fault.REPEATED),
    ],
)
def test_adversary_really_attacks(adversary, fault):
    options = {"adversary": adversary, "broadcast": "signed", "accumulator": "merkle"}
    reports = (
        simulate("acs", nodes=4, size=200, schedule="early-timers", seed=seed, **options)
        for seed in range(20)
    )
    assert any(what == fault for report in reports for _, what in report.blamed)


def test_quiet_adversaries_show_in_the_bytes():
    def sent(adversary, **options):
        report = simulate("async-rb", nodes=7, size=10_000, adversary=adversary, **options)
        return report.honest_bytes

    assert sent("false-have", close="idle") < sent("silent") + 500 < sent("false-need") - 30_000
    assert max(sent("withholder", seed=seed) for seed in range(3)) > 10_000

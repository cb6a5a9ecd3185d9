"""The lanes under a real engine in the simulator, and that its checks catch broken lanes."""

import shlex
from dataclasses import replace
from random import Random

import pytest
from typer.testing import CliRunner

from bbext_chain import Committee, Fault
from bbext_chain.extension.repair import Repair
from bbext_chain.lanes import entries, order
from bbext_chain.lanes.author import Author
from bbext_chain.lanes.entries import Position
from bbext_chain.lanes.holder import Holder
from bbext_chain.lanes.machine import Lanes
from bbext_chain.lanes.order import Order
from bbext_chain.sim import simulate
from bbext_chain.sim.asynchronous import adversaries, leaders
from bbext_chain.sim.campaign import draw
from bbext_chain.sim.catalogue import CHOICES, SCENARIOS, make_case, run_case
from bbext_chain.sim.lanes.adversaries import ADVERSARIES
from bbext_tools.cli import app
from tests.sim.harness import mutate


def cases(adversary, count, **options):
    """They take the schedules and the modes in turn, `relay` first."""
    schedules, modes = CHOICES["schedule"][::-1], CHOICES["mode"][::-1]
    for seed in range(count):
        turn = {"schedule": schedules[seed % len(schedules)], "mode": modes[seed % len(modes)]}
        small = {"nodes": 4, "size": 200, "accumulator": "merkle", "idle": 1, "batches": 2}
        yield make_case("lanes", adversary=adversary, **{"seed": seed} | turn | small | options)


@pytest.mark.parametrize("adversary", ADVERSARIES)
def test_adversary_is_withstood(adversary):
    for case in cases(adversary, 4):
        assert not run_case(case).breaches, case.command


@pytest.mark.parametrize("engine", CHOICES["engine"])
def test_nothing_is_lost_or_reordered_by_restarts_and_broken_links(engine):
    for case in cases("silent", 5, engine=engine, outages=3):
        assert not run_case(case).breaches, case.command


def test_an_author_whose_batches_expire_sends_them_again(monkeypatch):
    monkeypatch.setattr(order, "EXPIRY_HEIGHTS", 2)
    begin, streams = Author.begin, set()
    monkeypatch.setattr(Author, "begin", lambda a, stream: (streams.add(stream), begin(a, stream)))
    for case in cases("censor", 7, batches=3):
        assert not run_case(case).breaches, case.command
    assert max(streams) > 1


def test_no_schedule_holds_an_entry_back_for_ever():
    options = {"schedule": "slow-payload", "mode": "eager", "size": 599, "seed": 1019235860}
    (case,) = cases("false-certificate", 1, **options)
    assert not run_case(case).breaches


def test_draws_cover_every_adversary_and_option():
    scenario, random = SCENARIOS["lanes"], Random(0)
    drawn = [draw("lanes", scenario, random, {}) for _ in range(1000)]
    assert {case.adversary for case in drawn} > {*adversaries.ADVERSARIES, *leaders.ON_FAST}
    for option in CHOICES.keys() & set(scenario.options):
        assert {getattr(case, option) for case in drawn} >= set(CHOICES[option])
    assert all(make_case(**vars(case)) == case for case in drawn)


@pytest.mark.parametrize(
    ("adversary", "fault"),
    [
        ("lying-relay", Fault.BAD_WITNESS),
        ("lying-relay", Fault.NOT_THE_SENDER),
        ("false-certificate", Fault.BAD_PROPOSAL),
        ("false-certificate", Fault.BAD_SIGNATURE),
        ("non-codeword", Fault.NOT_A_CODEWORD),
    ],
)
def test_adversary_really_attacks(adversary, fault):
    reports = map(run_case, cases(adversary, 40, mode="relay", batches=4))
    assert any(what == fault for report in reports for _, what in report.blamed)


def test_a_silent_relay_costs_little_more_than_none():
    options = {"nodes": 4, "size": 90_000, "batches": 6, "idle": 2, "accumulator": "merkle"}
    report = simulate("lanes", mode="relay", adversary="silent-relay", **options)
    assert not report.breaches
    assert report.honest_bytes < 6 * 90_000 * 6


def certify_with(signers):
    def patch(monkeypatch):
        def lenient(context):
            n = context.committee.n
            return replace(context, committee=Committee(n, n - signers(context.committee)))

        def on_vouch(author, *arguments, real=Author.on_vouch):
            with monkeypatch.context() as inner:
                inner.setattr(author, "_context", lenient(author._context))
                return real(author, *arguments)

        is_valid = entries.is_valid
        monkeypatch.setattr(entries, "is_valid", lambda c, entry: is_valid(lenient(c), entry))
        monkeypatch.setattr(Author, "on_vouch", on_vouch)

    return patch


def replacing(owner, name, function):
    return lambda monkeypatch: monkeypatch.setattr(owner, name, function)


def admit_past_the_quota(holder, label, real=Holder._admit, **_):
    return real(holder, label, past_quota=True)


def answer_every_request(holder, peer, label, real=Holder.on_ask):
    holder.remind(peer, relinked=True)
    return real(holder, peer, label)


def take_any_bytes(monkeypatch):
    mutate(monkeypatch, Repair._progress, "offered.commitment == commitment", "True")


def pass_on_any_shard(monkeypatch):
    mutate(monkeypatch, Repair._find_own_shard, "if self._suite.acc", "if True or self._suite.acc")


@pytest.mark.parametrize(
    ("mutation", "adversary", "breach"),
    [
        (certify_with(lambda committee: committee.one_honest), "partial-author", "too few disks"),
        (certify_with(lambda committee: committee.t), "false-certificate", "no termination"),
        (replacing(entries, "is_signed", lambda *_, **__: True), "false-certificate", "validity"),
        (replacing(Order, "_is_due", lambda *_: True), "shuffler", "no validity"),
        (replacing(Position, "follows", Position.__gt__), "skipping-author", "no validity"),
        (replacing(Holder, "_admit", admit_past_the_quota), "flooding-author", "quota"),
        (replacing(Lanes, "_has_room", lambda *_: True), "flooding-author", "quota"),
        (replacing(Holder, "on_ask", answer_every_request), "false-need", "too often"),
        (take_any_bytes, "vote-flipper", "no agreement"),
        (pass_on_any_shard, "false-shards", "honest party"),
    ],
)
def test_the_checks_catch_a_mutation_and_the_command_replays_it(
    mutation, adversary, breach, monkeypatch
):
    mutation(monkeypatch)
    found = (c for c in cases(adversary, 60, batches=3) if breach in str(run_case(c).breaches))
    arguments = shlex.split(next(found).command)[1:]
    assert breach in CliRunner().invoke(app, arguments).stderr
    monkeypatch.undo()
    assert CliRunner().invoke(app, arguments).exit_code == 0


def test_an_author_that_is_asked_for_a_batch_which_it_has_dropped_goes_on():
    case = {"nodes": 4, "faulty": 1, "size": 1572, "idle": 2, "outages": 1, "seed": 2124784979}
    choices = {"adversary": "skipping-author", "schedule": "early-timers", "mode": "relay"}
    assert not simulate("lanes", accumulator="merkle", **case, **choices).breaches

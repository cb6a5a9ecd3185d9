"""The asynchronous extensions, their oracles and the engines in the simulator."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from random import Random
from typing import Any

from bbext_chain.consensus.engine import EngineFactory
from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.wire import SHORT_BYTES
from bbext_chain.extension.async_ba import ByzantineAgreement
from bbext_chain.extension.async_rb import ReliableBroadcast
from bbext_chain.sim.asynchronous.adversaries import ADVERSARIES, ON_SHARDS
from bbext_chain.sim.asynchronous.engines import is_fast, run_engine
from bbext_chain.sim.asynchronous.leaders import ON_FAST
from bbext_chain.sim.asynchronous.stage import AsyncStage, other_value
from bbext_chain.sim.faulty import Build
from bbext_chain.sim.scenario import Case, Report, Scenario
from bbext_chain.sim.stage import SENDER


def _run_broadcast(case: Case, build: Build) -> Report:
    stage = AsyncStage(case, build, has_sender=True)
    value = stage.random.randbytes(case.size)
    stage.perform({SENDER: value}, other_value)
    return stage.judge_broadcast(value, may_stall=True)


def _run_long_broadcast(case: Case) -> Report:
    return _run_broadcast(case, lambda context, suite: ReliableBroadcast(context, suite, SENDER))


def _run_short_broadcast(case: Case) -> Report:
    case = replace(case, size=min(case.size, SHORT_BYTES))
    return _run_broadcast(case, lambda context, suite: suite.broadcast(context, SENDER))


def _run_long_agreement(case: Case) -> Report:
    stage = AsyncStage(case, ByzantineAgreement)
    variants = _variants(stage)
    values = {variant: stage.random.randbytes(case.size) for variant in set(variants.values())}
    inputs = {party: values[variant] for party, variant in variants.items()}
    stage.perform(inputs, other_value)
    return stage.judge_agreement([inputs[party] for party in stage.honest], may_give_none=True)


def _run_binary_agreement(case: Case) -> Report:
    stage = AsyncStage(case, lambda context, suite: suite.agreement(context))
    first = stage.random.randrange(2)
    inputs = {party: (first + variant) % 2 == 1 for party, variant in _variants(stage).items()}
    if stage.random.randrange(2):
        # A party that has output owes no input, and an engine may give it none.
        stage.on_output = lambda party, bit: stage.given.setdefault(party, inputs[party])
    stage.perform(inputs, lambda bit: not bit)
    return stage.judge_agreement([inputs[party] for party in stage.honest], may_give_none=False)


def _variants(stage: AsyncStage) -> dict[PartyId, int]:
    """Which input each party has, by number. A faulty party takes an honest one's."""
    count = len(stage.honest)
    variants = {
        "equal": [0] * count,
        "one-differs": [0] * (count - 1) + [1],
        "split": [index % 2 for index in range(count)],
        "distinct": list(range(count)),
    }[stage.case.inputs]
    stage.random.shuffle(variants)
    variants += stage.random.choices(variants, k=len(stage.faulty))
    return dict(zip([*stage.honest, *stage.faulty], variants, strict=True))


def _tune_agreement(case: Case, random: Random, per_node: bool = False) -> Case:
    """Keep a costly case with a chance inverse to its messages, or else shrink its committee."""
    while (n := case.nodes) > 4:
        messages = (
            n * n * (12 * n if case.agreement == "local-coin" else 8) * (n if per_node else 1)
        )
        if random.random() < max(600 / messages, 0.02):
            break
        n = random.randrange(4, n)
        t = min(case.tolerate, Committee.of(n).t)
        case = replace(case, nodes=n, tolerate=t, faulty=min(case.faulty, t))
    return replace(case, close=case.close.replace("early", "never"))


def _tune_engine(case: Case, random: Random) -> Case:
    case = _tune_agreement(case, random, per_node=True)
    honest = case.nodes - case.faulty
    return replace(case, idle=random.choice((0, honest - 1, random.randint(0, honest))))


def _scenario(
    run: Callable[[Case], Report], options: tuple[str, ...], **particulars: Any
) -> Scenario:
    short = "accumulator" not in options
    return Scenario(
        run=run,
        max_t=lambda n: Committee.of(n).t,
        adversaries=tuple(name for name in ADVERSARIES if not (short and name in ON_SHARDS)),
        options=("schedule", *options),
        **particulars,
    )


_LONG = ("close", "mode", "accumulator")


def engine_scenario(engine: str | EngineFactory) -> Scenario:
    options = ("idle", *_LONG, "broadcast", "agreement")
    scenario = _scenario(partial(run_engine, engine), options, tune=_tune_engine)
    if is_fast(engine):
        return replace(scenario, adversaries=(*scenario.adversaries, *ON_FAST))
    return scenario


SCENARIOS = {
    "async-rb": _scenario(_run_long_broadcast, (*_LONG, "broadcast")),
    "async-ba": _scenario(
        _run_long_agreement, ("inputs", *_LONG, "agreement"), tune=_tune_agreement
    ),
    "short-rb": _scenario(_run_short_broadcast, ("close", "broadcast")),
    "binary-ba": _scenario(_run_binary_agreement, ("inputs", "agreement"), tune=_tune_agreement),
}

"""The asynchronous extensions, their oracles and the engines in the simulator."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from random import Random
from typing import Any

from bbext_chain.consensus.engine import MAX_TIME, Decision, EngineFactory, Proposal, Wanted
from bbext_chain.consensus.fast import FastPath
from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.wire import SHORT_BYTES
from bbext_chain.extension.async_ba import ByzantineAgreement
from bbext_chain.extension.async_rb import ReliableBroadcast
from bbext_chain.registry import load_engine
from bbext_chain.sim.asynchronous.adversaries import ADVERSARIES, ON_SHARDS
from bbext_chain.sim.asynchronous.leaders import ON_FAST, PROMISED_SKEW
from bbext_chain.sim.asynchronous.stage import AsyncStage
from bbext_chain.sim.faulty import Build
from bbext_chain.sim.scenario import Case, Report, Scenario
from bbext_chain.sim.stage import SENDER, agree

_HONEST_TIME = 1_700_000_000_000_000


def _run_broadcast(case: Case, build: Build) -> Report:
    stage = AsyncStage(case, build, has_sender=True)
    value = stage.random.randbytes(case.size)
    stage.perform({SENDER: value}, _other_value)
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
    stage.perform(inputs, _other_value)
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


def _run_engine(engine: str | EngineFactory, case: Case) -> Report:
    factory = load_engine(engine) if isinstance(engine, str) else engine
    case = replace(case, size=max(case.size, 1))
    stage = AsyncStage(
        case, lambda context, suite: factory(context, suite, 0), headroom=32 + 96 * case.nodes
    )
    random, honest = stage.random, stage.honest
    idle = stage.choose_idle()
    clocks = {party: _HONEST_TIME + random.randrange(1000) for party in honest}
    skewed = random.choice((0, MAX_TIME))
    slack = PROMISED_SKEW if _is_fast(engine) else 0
    if slack:
        # A faulty leader gets no vote with a wild clock, and an honest clock may be far off too.
        skewed = random.choice((skewed, *[_HONEST_TIME] * 7))
        for party in random.sample(honest, random.choice((0, 0, 0, 1, len(honest)))):
            clocks[party] += random.randint(-2 * slack, 2 * slack)
    proposals = {
        party: Proposal(
            clocks.get(party, skewed), random.randbytes(case.size * (party not in idle))
        )
        for party in case.committee.members
    }

    def answer(party: PartyId, output: Wanted | Decision) -> None:
        if isinstance(output, Wanted):
            stage.give(party, proposals[party])

    def is_valid(decision: Decision) -> bool:
        if slack and len(decision.payloads) == 1:
            timely = any(abs(decision.time - clock) <= slack for clock in clocks.values())
        else:
            timely = min(clocks.values()) <= decision.time <= max(clocks.values())
        return (
            timely
            and 0 < len(decision.payloads) == len(dict(decision.payloads))
            and all(p in stage.faulty or proposals[p].payload == v for p, v in decision.payloads)
        )

    stage.on_output = answer
    stage.perform(
        {party: proposal for party, proposal in proposals.items() if party not in idle},
        lambda proposal: proposal._replace(payload=_other_value(proposal.payload)),
    )
    decisions = [[o for o in stage.outputs[party] if isinstance(o, Decision)] for party in honest]
    all_idle = case.idle == len(honest)
    woke_unasked = all_idle and not case.faulty and any(stage.bytes_sent.values())
    return stage.report(
        agreement=agree(decisions),
        validity=not woke_unasked and all(is_valid(d) for own in decisions for d in own),
        termination=all(decisions) or (all_idle and not any(decisions)),
    )


def _is_fast(engine: str | EngineFactory) -> bool:
    return engine == "fast" or (isinstance(engine, type) and issubclass(engine, FastPath))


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


def _other_value(value: bytes) -> bytes:
    return bytes([value[0] ^ 1]) + value[1:] if value else value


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
    scenario = _scenario(partial(_run_engine, engine), options, tune=_tune_engine)
    if _is_fast(engine):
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

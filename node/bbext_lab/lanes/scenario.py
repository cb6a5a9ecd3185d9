"""The cases of `lanes` that can be run, and those that a campaign draws."""

from dataclasses import replace
from random import Random

from bbext_chain.core.committee import Committee
from bbext_chain.lanes.entries import INLINE_BYTES
from bbext_chain.sim.scenario import Case, Report, Scenario
from bbext_lab.lanes import worker
from bbext_lab.lanes.adversaries import ADVERSARIES, ON_RELAYS

_MAX_COUNT = 100


def _run(case: Case) -> Report:
    for option, least in ("batches", 1), ("outages", 0):
        if not least <= getattr(case, option) <= _MAX_COUNT:
            raise ValueError(f"--{option} must be from {least} to {_MAX_COUNT}")
    if not 0 <= case.idle <= (honest := case.nodes - case.faulty):
        raise ValueError(f"--idle must be from 0 to {honest}, the number of honest nodes")
    return worker.run_in_child(case)


def _tune(case: Case, random: Random) -> Case:
    """Make large committees and costly parts rare, and most batches too large to go inline."""
    n = random.choices((4, 5, 6, 7, 10, 13), (1600, 160, 60, 175, 4, 1))[0]
    if random.random() < 0.9:
        case = replace(case, engine="fast", agreement="mmr")
    if random.random() < 0.9 or n > 7:
        case = replace(case, accumulator="merkle", broadcast="bracha", agreement="mmr")
    if random.random() < (0.8 if case.adversary in ON_RELAYS else 0.2):
        case = replace(case, mode="relay")
    t = Committee.of(n).t
    faulty = min(case.faulty, t)
    return replace(
        case,
        nodes=n,
        tolerate=t,
        faulty=faulty,
        size=case.size + INLINE_BYTES * (random.random() < 0.8),
        idle=max(n - faulty - random.choice((1, 1, 2, 2, 4)), 0),
        batches=random.choice((1, 2, 2, 3, 4)),
        outages=random.choice((0, 0, 0, 1, 3)),
    )


SCENARIO = Scenario(
    run=_run,
    max_t=lambda n: Committee.of(n).t,
    adversaries=tuple(ADVERSARIES),
    options=(
        *("schedule", "engine", "idle", "batches", "outages"),
        *("mode", "accumulator", "broadcast", "agreement"),
    ),
    tune=_tune,
)

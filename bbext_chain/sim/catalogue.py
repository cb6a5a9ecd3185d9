"""Every protocol that the simulator runs, by name, and the checks on a user's case."""

import sys
from collections.abc import Callable, Collection
from pkgutil import resolve_name
from typing import Any

from bbext_chain import registry
from bbext_chain.core.committee import Committee
from bbext_chain.extension.suite import Mode
from bbext_chain.sim.asynchronous import scenarios as async_scenarios
from bbext_chain.sim.ceremony import scenario as ceremony
from bbext_chain.sim.paper import scenarios as paper_scenarios
from bbext_chain.sim.scenario import CLOSINGS, INPUTS, Case, Report, Scenario
from bbext_chain.sim.schedules import SCHEDULES

MAX_SIZE = 2**30

SCENARIOS: dict[str, Scenario | str] = {
    **{name: async_scenarios.engine_scenario(name) for name in registry.names("engine")},
    **async_scenarios.SCENARIOS,
    "lanes": "bbext_lab.lanes.scenario:SCENARIO",
    "ceremony": ceremony.SCENARIO,
    **paper_scenarios.SCENARIOS,
}
"""A scenario that runs real nodes is given by name, since the library does not import them."""

CHOICES: dict[str, tuple[str, ...]] = {
    "inputs": INPUTS,
    "schedule": SCHEDULES,
    "close": CLOSINGS,
    "mode": tuple(mode.value for mode in Mode),
    "accumulator": registry.ACCUMULATORS,
    "broadcast": tuple(registry.names("broadcast")),
    "agreement": tuple(registry.names("agreement")),
    "engine": tuple(registry.names("engine")),
}


def find_scenario(protocol: str) -> Scenario:
    _require_choice("protocol", protocol, sorted(SCENARIOS))
    if obstacle := _obstacle(protocol):
        raise ValueError(obstacle)
    scenario = SCENARIOS[protocol]
    return resolve_name(scenario) if isinstance(scenario, str) else scenario


def runnable_protocols(warn: Callable[[str], object]) -> list[str]:
    """Return the protocols that this platform can run, and `warn` of each that it cannot."""
    for obstacle in filter(None, map(_obstacle, SCENARIOS)):
        warn(f"{obstacle}, so it is left out")
    return [protocol for protocol in SCENARIOS if not _obstacle(protocol)]


def make_case(
    protocol: str,
    *,
    nodes: int,
    size: int,
    faulty: int | None = None,
    tolerate: int | None = None,
    adversary: str | None = None,
    **options: Any,
) -> Case:
    """Check a case and fill in its defaults. `options` are the other fields of `Case`.

    With an adversary, as many parties are faulty as the protocol tolerates; without one, none.
    """
    scenario = find_scenario(protocol)
    Committee.of(nodes)  # Raises if there can be no committee of this size.
    if not 0 <= size <= MAX_SIZE:
        raise ValueError(f"the size must be from 0 to {MAX_SIZE} bytes, not {size}")
    most = scenario.max_t(nodes)
    for t in (faulty, tolerate):
        if t is not None and not 0 <= t <= most:
            raise ValueError(f"{protocol} on {nodes} nodes needs t from 0 to {most}, not {t}")
    if tolerate is None:
        tolerate = max((scenario.default_t or scenario.max_t)(nodes), faulty or 0)
    if faulty is None:
        faulty = 0 if adversary is None else tolerate
    if faulty > tolerate:
        raise ValueError(f"{faulty} faulty parties are more than the {tolerate} to tolerate")
    adversary = "silent" if adversary is None else adversary
    _require_choice("adversary", adversary, scenario.adversaries)
    for option, choices in CHOICES.items():
        if isinstance(options.get(option), str):
            _require_choice(option, options[option], choices)
    return Case(
        protocol=protocol,
        nodes=nodes,
        tolerate=tolerate,
        faulty=faulty,
        size=size,
        adversary=adversary,
        **options,
    )


def run_case(case: Case) -> Report:
    return find_scenario(case.protocol).run(case)


def simulate(protocol: str, **options: Any) -> Report:
    """Run one case. The arguments are those of `bbext simulate`; `nodes` and `size` are needed."""
    return run_case(make_case(protocol, **options))


def _obstacle(protocol: str) -> str | None:
    if isinstance(SCENARIOS[protocol], str) and (system := sys.platform) != "linux":
        return f"{protocol} runs real nodes, which need Linux, and this is {system}"
    return None


def _require_choice(kind: str, name: str, choices: Collection[str]) -> None:
    if name not in choices:
        raise ValueError(f"no {kind} named {name!r}; choose from {', '.join(choices)}")

"""Many seeded cases in a row, and the conformance check that is made of them."""

from collections.abc import Iterator, Mapping, Sequence
from random import Random
from typing import Any, NamedTuple

from bbext_chain import registry
from bbext_chain.consensus.engine import EngineFactory
from bbext_chain.core.slots import BinaryAgreement, ShortBroadcast
from bbext_chain.sim.asynchronous.scenarios import engine_scenario
from bbext_chain.sim.catalogue import CHOICES, find_scenario
from bbext_chain.sim.scenario import Case, Scenario

_NODES = range(4, 14)
# These take several times the CPU of their alternatives, so they are drawn less often.
_WEIGHTS = {"bilinear": 0.25, "signed": 0.25, "local-coin": 0.2}


class Outcome(NamedTuple):
    case: Case
    breaches: list[str]


class ConformanceError(AssertionError):
    """An oracle or engine broke its contract. `command` replays that, if every part has a name."""

    def __init__(self, breaches: list[str], command: str) -> None:
        super().__init__(f"{'; '.join(breaches)}; replay: {command}")
        self.breaches = breaches
        self.command = command


def draw(protocol: str, scenario: Scenario, random: Random, fixed: Mapping[str, Any]) -> Case:
    """A random case, mostly with as many faults as the protocol can take."""
    nodes = random.choice(_NODES)
    most = scenario.max_t(nodes)
    tolerate = most if random.random() < 0.85 else random.randint(0, most)
    options: dict[str, Any] = {
        option: fixed.get(option) or _choose(CHOICES[option], random)
        for option in scenario.options
        if option in CHOICES
    }
    case = Case(
        protocol=protocol,
        nodes=nodes,
        tolerate=tolerate,
        faulty=tolerate if random.random() < 0.85 else random.randint(0, tolerate),
        size=random.randrange(20) if random.random() < 0.15 else random.randrange(20, 3000),
        adversary=random.choice(scenario.adversaries),
        seed=random.randrange(2**32),
        **options,
    )
    return scenario.tune(case, random)


def _choose(names: Sequence[str], random: Random) -> str:
    return random.choices(names, [_WEIGHTS.get(name, 1) for name in names])[0]


def run_campaign(
    scenarios: Mapping[str, Scenario], runs: int, seed: int, **fixed: Any
) -> Iterator[Outcome]:
    """Run the scenarios in turn, on drawn cases that keep the `fixed` options."""
    protocols = list(scenarios)
    for number in range(runs):
        protocol = protocols[number % len(protocols)]
        case = draw(protocol, scenarios[protocol], Random(f"{seed} {number}"), fixed)
        try:
            breaches = scenarios[protocol].run(case).breaches
        except Exception as error:
            breaches = [f"raised {error!r}"]
        yield Outcome(case, breaches)


def conform(
    *,
    broadcast: str | ShortBroadcast | None = None,
    agreement: str | BinaryAgreement | None = None,
    engine: str | EngineFactory | None = None,
    runs: int = 300,
    seed: int = 0,
) -> None:
    """Raise ConformanceError unless each given part, a name or a factory, keeps its contract.

    An oracle runs alone, inside its extension protocol and inside an engine. Parts that are
    given together are also run together.
    """
    parts = {"broadcast": broadcast, "agreement": agreement, "engine": engine}
    if not any(parts.values()):
        raise ValueError("name a broadcast, an agreement or an engine to check")
    if runs < 1:
        raise ValueError(f"a check takes at least one run, not {runs}")
    for kind, part in parts.items():
        if isinstance(part, str):
            registry.load(kind, part)
    protocols = ["short-rb", "async-rb"] if broadcast else []
    protocols += ["binary-ba", "async-ba"] if agreement else []
    scenarios = {protocol: find_scenario(protocol) for protocol in protocols}
    engine = engine or "acs"
    scenarios[engine if isinstance(engine, str) else repr(engine)] = engine_scenario(engine)
    oracles = {"broadcast": broadcast or "bracha", "agreement": agreement or "mmr"}
    for outcome in run_campaign(scenarios, runs, seed, **oracles):
        if outcome.breaches:
            raise ConformanceError(outcome.breaches, outcome.case.command)

"""Which faults a seed stands for."""

from collections.abc import Iterable, Iterator
from random import Random
from typing import NamedTuple

from bbext_lab.chaos.outage import MOMENTS
from bbext_lab.chaos.traitor import BEHAVIOURS

BETRAYAL = "betrayal"
POWER_CUTS = ("power-cut", "power-cut-twice", "power-cut-all")
KILLS = ("kill", "kill-twice", "kill-all")
KINDS = (*KILLS, *POWER_CUTS, "freeze", "drop-links", "partition", "wipe")

# A few faults outlast the ten seconds after which a silent link is given up.
_FAULT_SECONDS, _ODDS = (0.1, 0.5, 2.0, 12.0), (20, 14, 5, 1)
_BETRAYAL_SECONDS = 2.0


class Fault(NamedTuple):
    """`detail` is the behaviour of a betrayal, or the moment of a power cut."""

    kind: str
    victims: tuple[int, ...]
    seconds: float
    detail: str = ""

    def __str__(self) -> str:
        detail = f" ({self.detail})" if self.detail else ""
        return f"{self.kind} of {', '.join(map(str, self.victims))}{detail}"


def plan_faults(count: int, nodes: int, t: int, seed: int) -> list[Fault]:
    """Kinds come in shuffled rounds. Wiped nodes and the faulty one never exceed t together.

    Halfway, one node turns faulty. From then on, each round changes its behaviour twice.
    """
    random = Random(seed)
    kinds, later_kinds = rounds(KINDS, random), rounds((*KINDS, BETRAYAL, BETRAYAL), random)
    behaviours, moments = rounds(BEHAVIOURS, random), rounds(MOMENTS, random)
    traitor = random.randrange(nodes)
    faults: list[Fault] = []
    while len(faults) < count:
        past_half = len(faults) - count // 2
        kind = next(kinds) if past_half < 0 else next(later_kinds) if past_half else BETRAYAL
        honest = [node for node in range(nodes) if past_half < 0 or node != traitor]
        if kind == BETRAYAL:
            faults.append(Fault(kind, (traitor,), _BETRAYAL_SECONDS, next(behaviours)))
            continue
        if kind == "wipe":
            victims = random.sample(honest, t - (nodes - len(honest)))
        elif kind.endswith("-all"):
            victims = list(range(nodes))
        else:
            candidates = honest if kind in POWER_CUTS else range(nodes)
            victims = random.sample(candidates, random.choice((1, t, t, t + 1)))
        if victims:
            seconds = random.choices(_FAULT_SECONDS, _ODDS)[0] * random.uniform(0.9, 1.1)
            moment = next(moments) if kind in POWER_CUTS else ""
            faults.append(Fault(kind, tuple(sorted(victims)), seconds, moment))
    return faults


def next_power_cut(faults: Iterable[Fault], node: int) -> Fault | None:
    """The first of `faults` to end the process of `node`, if that is a power cut."""
    for fault in faults:
        if node in fault.victims and fault.kind in (*KILLS, *POWER_CUTS, "wipe", BETRAYAL):
            return fault if fault.kind in POWER_CUTS else None
    return None


def rounds(names: Iterable[str], random: Random) -> Iterator[str]:
    listed = list(names)
    while True:
        yield from random.sample(listed, len(listed))

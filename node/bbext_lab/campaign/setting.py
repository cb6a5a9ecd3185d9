"""What a seed chooses before a schedule starts.

Each schedule enables only some kinds of event and of misbehaviour, which is swarm testing: a kind
then comes often enough to matter, and is not undone by the others.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from random import Random
from typing import Any, Self, TypeVar

from msgspec.structs import replace

from bbext_chain.core.committee import Committee
from bbext_chain.lanes import holder, order
from bbext_chain.ledger import admission, rules
from bbext_lab.campaign.patches import replace_everywhere
from bbext_node import tuning
from bbext_node.chain import proofs
from bbext_node.home.config import Limits
from bbext_storage import log, store
from bbext_tools import plan
from bbext_tools.plan import Plan

T = TypeVar("T")

KIB = 1024
EXPIRY_HEIGHTS, LINGER_HEIGHTS = 6, 3
"""In a schedule whose batches expire."""

_SHORT_LIVES = (
    (order, "EXPIRY_HEIGHTS", EXPIRY_HEIGHTS),
    (holder, "LINGER_HEIGHTS", LINGER_HEIGHTS),
    (log, "SEGMENT_BYTES", 16 * KIB),
    (store, "_ABSENT_IDS", 4),
    (proofs, "_CACHE_BYTES", 4 * KIB),
)
"""With these, a few blocks show what a node keeps for good, and its caches are soon full."""
_NARROW_LANES = (
    (tuning, "WINDOW_BYTES", 20 * KIB),
    (tuning, "UNCERTIFIED_BYTES", 16 * KIB),
    (tuning, "RELAYED_BYTES", 6 * KIB),
    (tuning, "REPLY_BYTES", 32 * KIB),
    (admission, "TAIL_BYTES", 32 * KIB),
)
"""With these, a hundred kibibytes are a backlog."""

# Weights. A block's cost grows with n², and under `acs` with n³, so large chains are rare.
_SIZES = {1: 4, 2: 6, 3: 6, 4: 73, 5: 4, 6: 1.3, 7: 3.5, 8: 0.5, 9: 0.4, 10: 0.7, 19: 0.6}
_SMALL, _LARGE = 7, 19
_CHANGES_SHARE, _LARGE_CHANGES_SHARE = 0.2, 0.7

# The chance that a schedule enables each.
_EVENTS = {
    "burst": 0.3,
    "grant": 0.3,
    "revoke": 0.4,
    "upgrade": 0.7,
    "power_cut": 0.5,
    "cut_at_sync": 0.6,
    "partition": 0.6,
    "slow_links": 0.25,
    "skew_clock": 0.12,
    "jump_clocks": 0.08,
    "move_hosts": 0.15,
    "spoil_block": 0.25,
    "outage": 0.25,
    "idle": 0.4,
}
_TACTICS = {
    "withhold": 0.6,
    "delay": 0.15,
    "repeat": 0.15,
    "forge": 0.2,
    "cheat": 0.4,
    "twins": 0.15,
    "false_clock": 0.15,
    "die": 0.15,
    "hand_in": 0.2,
    "linger": 0.4,
}
_IN_CHANGES = {
    "withhold": 0.85,
    "cut_at_sync": 0.85,
    "partition": 0.85,
    "power_cut": 0.25,
    "outage": 0.1,
    "forge": 0.1,
    "twins": 0.1,
    "die": 0.1,
    "burst": 0.15,
    "cheat": 0.3,
}
"""A change has few moments. The faults that depend on their moment come more often there, and those
that would only postpone it less often."""
_CHEAP = {name: _EVENTS[name] for name in ("grant", "revoke", "upgrade", "power_cut")}


def weighted(random: Random, weights: Mapping[T, float]) -> T:
    return random.choices(list(weights), list(weights.values()))[0]


@dataclass(frozen=True, kw_only=True)
class Setting:
    """`faulty` nodes use the `tactics`, and `forgetful` ones lose their disks.

    Together they are at most t, except that one of two or three validators may lose its disk.
    """

    n: int
    rules: int
    options: dict[str, Any]
    faulty: list[int]
    forgetful: list[int]
    tactics: list[str]
    events: list[str]
    storms: int
    changes: int
    batches_expire: bool
    narrow_lanes: bool
    flaps: bool = False

    @classmethod
    def draw(cls, random: Random, *, force_changes: bool) -> Self:
        n = weighted(random, _SIZES)
        has_changes = random.random() < (_LARGE_CHANGES_SHARE if n == _LARGE else _CHANGES_SHARE)
        changes = weighted(random, {1: 7, 2: 2.5, 3: 0.5}) * (has_changes or force_changes)
        t = Committee.of(n).t
        unreliable = random.sample(range(n), weighted(random, {random.randint(0, t): 2, t: 8}))
        forgetful = unreliable[: random.random() < 0.15]
        faulty = unreliable[len(forgetful) :]
        if n in (2, 3) and not changes and random.random() < 0.5:
            forgetful = [random.randrange(n)]
        instead = _IN_CHANGES if changes else {}
        tactics, events = (_subset(random, usual, instead) for usual in (_TACTICS, _EVENTS))
        if "forge" in tactics and random.random() < 0.7:
            # What is withheld cannot be forged, and nobody asks a silent node for anything.
            tactics = [tactic for tactic in tactics if tactic not in ("withhold", "die")]
        if n == _LARGE:
            # One block of the fallback costs seconds here, so most faults are left to others.
            tactics, events, changes = ["cheat", "linger"], _subset(random, _CHEAP, {}), changes > 0
        tactics = tactics if faulty else []
        batches_expire = n <= 5 and random.random() < (0.7 if "forge" in tactics else 0.04)
        losses = ("wipe", "restore_journal") if t else ("wipe",)
        return cls(
            n=n,
            rules=weighted(random, {rules.FIRST: 1, rules.CHANGES: 2, rules.NEWEST: 7}),
            options=_options(random, n, is_long=bool(changes) or batches_expire),
            faulty=sorted(faulty),
            forgetful=forgetful,
            tactics=tactics,
            events=events + [random.choice(losses) for _ in forgetful],
            storms=random.randint(2, 5) if n <= 5 and not changes else random.randint(0, 2),
            changes=int(changes if n <= _SMALL else min(changes, 1)),
            batches_expire=batches_expire,
            narrow_lanes=random.random() < (0.7 if "burst" in events else 0.2),
            # A reply can be forged only if some node falls behind and asks.
            flaps=n <= _SMALL and ("forge" in tactics or random.random() < 0.05),
        )

    @property
    def plan(self) -> Plan:
        limits = Limits(proposal_bytes=8 * KIB) if self.narrow_lanes else Limits()
        return Plan(nodes=self.n, limits=limits, **self.options)

    def apply(self, exits: ExitStack) -> None:
        """Scale the product's constants, and have the dealer write these rules into genesis."""
        scaled = _SHORT_LIVES * self.batches_expire + _NARROW_LANES * self.narrow_lanes
        for module, name, value in scaled:
            replace_everywhere(exits, module, name, value)
        usual_terms = plan.make_terms

        def make_terms(*arguments: Any) -> object:
            terms, file = usual_terms(*arguments)
            return replace(terms, rules=self.rules), file

        replace_everywhere(exits, plan, "make_terms", make_terms)


def _subset(random: Random, usual: Mapping[str, float], instead: Mapping[str, float]) -> list[str]:
    return [name for name, chance in usual.items() if random.random() < instead.get(name, chance)]


def _options(random: Random, n: int, *, is_long: bool) -> dict[str, Any]:
    # A block of the other engines costs three times as much.
    others = 0 if n == _LARGE else 0.3 if n > 5 or is_long else 1.3
    return {
        "engine": weighted(random, {"fast": 6, "acs": others, "leader": others}),
        "mode": weighted(random, {"relay": 5, "whole": 2, "shards": 2, "eager": 1}),
        "accumulator": weighted(random, {"merkle": 7, "bilinear": 0.7 * (n < _LARGE)}),
        "broadcast": weighted(random, {"bracha": 7, "signed": n <= _SMALL}),
        # Without a shared coin, the expected number of rounds grows exponentially with n.
        "agreement": weighted(random, {"mmr": 7, "local-coin": n <= 4}),
        "curve": weighted(random, {"bn254": 1, "bls12-381": 1}),
    }

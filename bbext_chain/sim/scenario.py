"""How a protocol joins the simulator: a `Scenario` turns a `Case` into a `Report`."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, fields
from random import Random

from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.slots import BinaryAgreement, ShortBroadcast
from bbext_chain.core.step import Fault


@dataclass(frozen=True, kw_only=True)
class Case:
    """All that decides one run. Each field is the `bbext simulate` option of the same name.

    `tolerate` is the t that the protocol is set up for, and `faulty` how many parties misbehave.
    A scenario ignores the fields that it has no use for.
    """

    protocol: str
    nodes: int
    tolerate: int
    faulty: int = 0
    size: int
    adversary: str = "silent"
    inputs: str = "equal"
    idle: int = 0
    schedule: str = "random"
    close: str = "never"
    mode: str = "whole"
    accumulator: str = "bilinear"
    broadcast: str | ShortBroadcast = "bracha"
    agreement: str | BinaryAgreement = "mmr"
    engine: str = "fast"
    batches: int = 3
    outages: int = 0
    seed: int = 0

    @property
    def committee(self) -> Committee:
        return Committee(self.nodes, self.tolerate)

    @property
    def command(self) -> str:
        """The command line that runs this case."""
        words = ["bbext simulate", self.protocol]
        for field in fields(self)[1:]:
            value = getattr(self, field.name)
            if value != field.default or field.name == "faulty":
                words.append(f"--{field.name} {value}")
        return " ".join(words)


INPUTS = ("equal", "one-differs", "split", "distinct")
"""How the honest parties' inputs relate, where each has one."""

CLOSINGS = ("never", "idle", "early")
"""When honest parties close and leave: once the network is idle, or each right at its output."""


@dataclass(frozen=True, kw_only=True)
class Report:
    """A run, judged from what the honest parties output and sent."""

    agreement: bool
    validity: bool
    termination: bool
    """All honest parties output; for a faulty sender's reliable broadcast, all or none."""
    honest: Collection[PartyId]
    bytes_sent: Mapping[PartyId, int]
    faults: Iterable[tuple[PartyId, PartyId, Fault]]
    """Who reported whom, and for what."""
    byte_bound: int | None = None
    """The most that honest parties may send in this case, whatever the adversary does."""
    also_broken: Collection[str] = ()
    """The protocol's other promises that the run broke, in words."""

    @property
    def honest_bytes(self) -> int:
        return sum(self.bytes_sent.get(party, 0) for party in self.honest)

    @property
    def busiest_node_bytes(self) -> int:
        return max(self.bytes_sent.get(party, 0) for party in self.honest)

    @property
    def blamed(self) -> Counter[tuple[PartyId, Fault]]:
        """How often honest parties reported each party for each fault."""
        return Counter((whom, what) for who, whom, what in self.faults if who in self.honest)

    @property
    def breaches(self) -> list[str]:
        """Each promise that the run broke."""
        found = [
            f"no {p}" for p in ("agreement", "validity", "termination") if not getattr(self, p)
        ]
        found += [f"honest party {p} blamed: {f}" for p, f in self.blamed if p in self.honest]
        if self.byte_bound is not None and self.honest_bytes > self.byte_bound:
            found.append(f"{self.honest_bytes} bytes sent, over the bound of {self.byte_bound}")
        return [*found, *self.also_broken]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A protocol as the simulator sees it."""

    run: Callable[[Case], Report]
    """Takes all its randomness from the case's seed. Raises ValueError for a case it cannot run."""
    max_t: Callable[[int], int]
    """The largest t for n parties; every t from 0 to this must work."""
    default_t: Callable[[int], int] | None = None
    """The t to set up for if the user names none, unless more are faulty. None means `max_t`."""
    adversaries: tuple[str, ...]
    """Their names, `silent` among them."""
    options: tuple[str, ...] = ()
    """The fields of `Case`, from `inputs` to `outages`, that it heeds."""
    tune: Callable[[Case, Random], Case] = lambda case, random: case
    """Adjusts a campaign case, drawn evenly from the above: to make costly corners rare, say."""

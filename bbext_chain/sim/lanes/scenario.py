"""One run of the lanes, and what it is held to."""

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import pairwise
from random import Random

from bbext_chain.core import wire
from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.party import Party
from bbext_chain.core.step import Wait
from bbext_chain.extension.blocks import Shard
from bbext_chain.lanes.entries import Entry, Label
from bbext_chain.lanes.holder import LEAST_COST, LINGER_HEIGHTS
from bbext_chain.lanes.machine import Lanes
from bbext_chain.lanes.messages import Bounds, Piece, Whole
from bbext_chain.registry import load_engine
from bbext_chain.sim.asynchronous.stage import AsyncStage
from bbext_chain.sim.faulty import Packets, open_packet
from bbext_chain.sim.lanes.adversaries import ADVERSARIES, ON_RELAYS
from bbext_chain.sim.lanes.validator import LANES, WINDOW, Setup, Validator, Work
from bbext_chain.sim.network import Packet
from bbext_chain.sim.scenario import Case, Report, Scenario
from bbext_chain.sim.schedules import play

_LEAST_SIZE = 8
"""A batch is told from another by its random bytes."""
_MAX_COUNT = 100


class LaneStage(AsyncStage):
    """Notes in `broken` each promise that fails on the way."""

    adversaries = ADVERSARIES

    def __init__(self, case: Case) -> None:
        # A block may have room for only one batch of a lane. A quota is little more than a window.
        block = case.size * (1 if case.seed % 4 == 1 else WINDOW)
        self.bounds = Bounds(case.size, block, (WINDOW + 1) * max(case.size, LEAST_COST))
        setup = Setup(
            load_engine(case.engine), self.bounds, case.outages, case.schedule != "random"
        )
        super().__init__(case, partial(Validator, setup=setup))
        self.validators = {p: m for p, m in self.machines.items() if isinstance(m, Validator)}
        # Timing out an honest leader takes most of a run's time, and says little about the lanes.
        self.never_early = Wait.LEADER if self.random.random() < 0.9 else None
        # While an author's entry is held back, it and a faulty party go on making empty blocks.
        self.longest_delay = 400 * case.nodes**2
        self.broken: set[str] = set()
        self.on_output = self._on_ordered
        self._ordered: set[Label] = set()
        self._copies: Counter[tuple[PartyId, PartyId, bytes]] = Counter()

    def see_through(self) -> None:
        """Remind whenever the network is idle, for as long as that helps."""
        in_vain = 0
        while in_vain < 3 and (waiting := [v for v in self.validators.values() if v.is_waiting]):
            before = self._standing()
            for validator in waiting:
                party = self.actors[validator.me]
                assert isinstance(party, Party)
                self.apply(validator.me, party.settle(validator.remind()))
                if in_vain and (source := self._source_of_blocks(validator)):
                    block = source.blocks[len(validator.blocks)]
                    self.apply(validator.me, party.settle(validator.fetch(block)))
            play(self, self.case.schedule, self.honest, (), self.never_early, self.longest_delay)
            in_vain = (in_vain + 1) * (self._standing() == before)

    def hand_over(self, packet: Packet) -> None:
        super().hand_over(packet)
        if packet.source in self.faulty and packet.target in self.validators:
            self._check_room(self.validators[packet.target], packet.source)

    def meter(self, party: PartyId, packets: Packets) -> None:
        """A batch or a shard goes over a link once unasked, and once on request."""
        allowed = 2 * (1 + self.case.outages)
        for to, data in packets:
            path, body = open_packet(data)
            message = wire.decode(Lanes.messages, body) if path == (LANES,) else None
            inner = message.message if isinstance(message, Piece) else message
            for peer in to if isinstance(inner, Whole | Shard) else ():
                self._copies[party, peer, data] += 1
                if self._copies[party, peer, data] > allowed:
                    self.broken.add("a batch or a shard was sent too often")

    def _standing(self) -> list[tuple[int, int]]:
        return [(len(v.blocks), len(v.disk)) for v in self.validators.values()]

    def _source_of_blocks(self, laggard: Validator) -> Validator | None:
        """A party that has committed the laggard's next block, and owes its batches no repair."""
        for validator in self.validators.values():
            lead = len(validator.blocks) - len(laggard.blocks)
            if lead > (0 if validator.restarts else LINGER_HEIGHTS):
                return validator
        return None

    def _on_ordered(self, party: PartyId, entry: Entry) -> None:
        if entry.inline is None and entry.label not in self._ordered:
            disks = sum(entry.label in validator.disk for validator in self.validators.values())
            if disks + self.case.faulty < self.case.nodes - self.case.tolerate:
                self.broken.add("an ordered batch is on too few disks")
        self._ordered.add(entry.label)

    def _check_room(self, validator: Validator, author: PartyId) -> None:
        held = filter(validator.lanes.holder.expects, validator.heard[author] - self._ordered)
        room = sum(max(label.size, LEAST_COST) for label in held)
        # The entries that open a stream have as much room again.
        inline = sum(label.author == author for label in validator.inline) * LEAST_COST // 2
        if max(room, inline) > self.bounds.quota:
            self.broken.add("an author has more than its quota")


def _run(case: Case) -> Report:
    for option, least in ("batches", 1), ("outages", 0):
        if not least <= getattr(case, option) <= _MAX_COUNT:
            raise ValueError(f"--{option} must be from {least} to {_MAX_COUNT}")
    case = replace(case, size=max(case.size, _LEAST_SIZE), close="never")
    stage = LaneStage(case)
    work = _share_out(stage)
    stage.perform(work, _other_work)
    stage.see_through()
    chains = [validator.blocks for validator in stage.validators.values()]
    longest = max(chains, key=len)
    lanes: dict[PartyId, list[tuple[Label, bytes]]] = {party: [] for party in work}
    for block in longest:
        for label, batch in block.batches:
            lanes.setdefault(label.author, []).append((label, batch))
    written = {p: _written(lanes[p], v.restarts) for p, v in stage.validators.items()}
    return Report(
        agreement=all(chain == longest[: len(chain)] for chain in chains),
        validity=all(map(_is_in_order, lanes.values()))
        and all(own == work[party].batches[: len(own)] for party, own in written.items()),
        termination=all(len(chain) == len(longest) for chain in chains)
        and all(len(own) >= case.batches * bool(work[p].batches) for p, own in written.items()),
        honest=stage.honest,
        bytes_sent=stage.bytes_sent,
        faults=stage.faults,
        also_broken=sorted(stage.broken),
    )


def _share_out(stage: LaneStage) -> dict[PartyId, Work]:
    case, random = stage.case, stage.random
    idle = stage.choose_idle()
    unlucky = Counter(random.choices(stage.honest, k=case.outages))
    messages = 3 * case.batches * (case.nodes - case.idle)
    return {
        party: Work(
            tuple(random.randbytes(case.size) for _ in range(case.batches * (party not in idle))),
            frozenset(random.randint(1, messages + 1) for _ in range(unlucky[party])),
        )
        for party in case.committee.members
    }


def _other_work(work: Work) -> Work:
    return work._replace(batches=tuple(batch[::-1] for batch in work.batches))


def _written(lane: list[tuple[Label, bytes]], restarts: int) -> tuple[bytes, ...]:
    """After a restart an author sends again what it has not seen ordered. A ledger skips that."""
    batches = [batch for _, batch in lane if batch]
    return tuple(dict.fromkeys(batches) if restarts else batches)


def _is_in_order(lane: list[tuple[Label, bytes]]) -> bool:
    """Whether streams rise and each counts up from 0 without a gap, whoever the author is."""
    positions = [(0, 0), *((label.stream, label.batch) for label, _ in lane)]
    return all(len(batch) == label.size for label, batch in lane) and all(
        (stream, number) == (last, count + 1) or (stream > last and number == 0)
        for (last, count), (stream, number) in pairwise(positions)
    )


def _tune(case: Case, random: Random) -> Case:
    """A run has several heights, so large committees and costly parts are rarer than elsewhere."""
    n = random.choices((4, 5, 6, 7, 10, 13), (1600, 160, 60, 175, 4, 1))[0]
    if random.random() < 0.9:
        case = replace(case, engine="fast", agreement="mmr")
    if random.random() < 0.9 or n > 7:
        case = replace(case, accumulator="merkle", broadcast="bracha", agreement="mmr")
    if random.random() < (0.8 if case.adversary in ON_RELAYS else 0.2):
        case = replace(case, mode="relay")
    t = min(case.tolerate, Committee.of(n).t)
    faulty = min(case.faulty, t)
    return replace(
        case,
        nodes=n,
        tolerate=t,
        faulty=faulty,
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

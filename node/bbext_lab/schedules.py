"""Seeded schedules for whole nodes, on the in-memory network.

The simulator runs protocols. This runs what lies around them too: journals, joining, block votes
and catch-up. Honest nodes start late, lose power and are cut off, while faulty ones withhold
chosen kinds of frame from chosen peers. In the end every acknowledged write must commit.

With `changes`, the validators change again and again meanwhile, so faults meet every stage of that.
"""

import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from random import Random

import trio
import trio.testing

from bbext_chain.ledger import council
from bbext_chain.ledger.motions import Approve, Propose
from bbext_chain.ledger.transaction import Transaction
from bbext_lab.memory import Filter, Network
from bbext_lab.memory_changes import card_of, enrol, signed, validators
from bbext_node import frames
from bbext_tools.dealer import Plan

_STEPS = 14
_MOST_CHANGES = 4
_SETTLE_SECONDS = 120
_VALUE_BYTES = (10, 10, 10, 10_000, 200_000)
_PAUSES = (0.0, 0.004, 0.02, 0.1, 1.5, 3.0)
_WITHHELD: tuple[tuple[type, ...], ...] = (
    (frames.Vote,),
    (frames.Vote, frames.Committed, frames.Blocks, frames.CompactBlocks),
    (frames.Vote, frames.Blocks, frames.CompactBlocks),
    (frames.Lane, frames.Vote),
    (frames.Packet,),
    (frames.Entered,),
    (frames.Hello,),
)


def run_schedule(seed: int, *, changes: bool = False) -> list[str]:
    """The breaches. The seed fixes the steps, but keys are new, so a coin may fall otherwise."""
    random = Random(seed)
    plan = Plan(
        nodes=random.choice((4, 4, 4, 7)),
        engine=random.choice(("fast", "fast", "acs", "leader")),
        accumulator="merkle",
    )
    clock = trio.testing.MockClock(autojump_threshold=0)
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder).resolve() / "chain"
        return trio.run(_run, _Changing if changes else _Schedule, home, plan, random, clock=clock)


async def _run(schedule: type["_Schedule"], home: Path, plan: Plan, random: Random) -> list[str]:
    with ExitStack() as exits:
        async with trio.open_nursery() as nursery:
            net = Network(home, nursery, exits, plan, Random(random.random()))
            breaches = []
            try:
                await schedule(net, random).play()
            except AssertionError as error:
                breaches.append(str(error))
            breaches += await net.problems()
            nursery.cancel_scope.cancel()
    return breaches


class _Schedule:
    _pauses: tuple[float, ...] = _PAUSES
    _weights: tuple[int, ...] = (8, 4, 1, 1, 1)
    _steps = _STEPS

    def __init__(self, net: Network, random: Random) -> None:
        self._net = net
        self._random = random
        self._starting = trio.Lock()
        t = net.genesis.committee.t
        net.faulty = set(random.sample(net.members, random.choice((t, t, t, 0))))
        self._honest = [node for node in net.members if node not in net.faulty]
        self._favourite = random.choice(_WITHHELD[1:3] if random.random() < 0.5 else _WITHHELD)
        self._late = random.sample(self._honest, random.choice((t, t, 0)))

    async def play(self) -> None:
        net, random = self._net, self._random
        await net.start(*(node for node in net.members if node not in self._late))
        await trio.sleep(random.choice((0.0, 2.0, 2.0)))
        steps = [self._write, self._withhold, self._start, self._cut_power, self._cut_links]
        for step in random.choices(steps, self._weights, k=self._steps):
            await step()
            await trio.sleep(random.choice(self._pauses))
        await self._mend()
        if random.random() < 0.5:
            await trio.sleep(2)
            await net.kill(*net.faulty & net.nodes.keys())
        await self._write()
        await net.settle(_SETTLE_SECONDS)

    async def _mend(self) -> None:
        self._net.heal()
        while self._down():
            await self._start()

    def _up(self) -> list[int]:
        return [node for node in self._honest if node in self._net.nodes]

    def _down(self) -> list[int]:
        return sorted(set(self._honest) - self._net.nodes.keys() - self._net.removed)

    async def _write(self) -> None:
        if up := [node for node in self._up() if self._net.nodes[node].chain.takes_writes]:
            await self._net.submit(self._random.choice(up), self._random.choice(_VALUE_BYTES))

    async def _withhold(self) -> None:
        random = self._random
        kinds = self._favourite if random.random() < 0.8 else random.choice(_WITHHELD)
        victims = self._honest if random.random() < 0.6 else random.sample(self._honest, 2)
        for node in self._net.faulty:
            self._net.filters[node] = _withholding(kinds, victims)

    async def _start(self) -> None:
        async with self._starting:
            if down := self._down():
                await self._net.start(self._random.choice(down))

    async def _cut_power(self) -> None:
        up = self._up()
        victims = self._random.sample(up, self._random.randint(min(len(up), 1), len(up)))
        async with self._starting:
            await self._net.kill(*victims)
            for node in victims:
                if self._random.random() < 0.8 and node not in self._net.removed:
                    await self._net.start(node)

    async def _cut_links(self) -> None:
        self._net.isolate(self._random.choice(self._net.members))
        await self._write()
        await trio.sleep(self._random.choice(self._pauses))
        self._net.heal()


class _Changing(_Schedule):
    """One validator at most is faulty, and no set has fewer than four."""

    _pauses = (0.0, 0.004, 0.01, 0.02, 0.05, 0.1, 0.3)
    _weights = (10, 2, 1, 3, 2)
    _steps = 3 * _STEPS

    def __init__(self, net: Network, random: Random) -> None:
        super().__init__(net, random)
        net.faulty = set(sorted(net.faulty)[:1])
        self._honest = [node for node in net.members if node not in net.faulty]
        self._proposed = 0
        self._approved: set[bytes] = set()
        self._most = _MOST_CHANGES

    async def play(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._operate)
            await super().play()
            nursery.cancel_scope.cancel()

    async def _mend(self) -> None:
        net, self._most = self._net, self._proposed
        await super()._mend()

        def is_calm() -> bool:
            chains = [net.nodes[node].chain for node in self._up()]
            return all(c.takes_writes and c.epochs.current.number == self._proposed for c in chains)

        await net.until(is_calm, _SETTLE_SECONDS)

    async def _operate(self) -> None:
        net = self._net
        while True:
            await trio.sleep(self._random.choice(_PAUSES[1:4]))
            serving = [node for node in self._up() if net.nodes[node].chain.takes_writes]
            if not serving:
                continue
            node = max(serving, key=net.height)
            chain, current = net.nodes[node].chain, validators(net, node)
            todo: list[Transaction] = []
            if chain.epochs.current.number == self._proposed < self._most and node in current:
                todo = [signed(net, node, self._proposal(chain.epochs.current.number, current))]
                self._proposed += 1
            for proposal in council.proposals(chain.store):
                if proposal.id not in self._approved:
                    self._approved.add(proposal.id)
                    todo += [signed(net, other, Approve(proposal.id)) for other in current]
            await chain.accept(todo)
            if self._random.random() < 0.3:
                await self._start()

    def _proposal(self, number: int, current: list[int]) -> Propose:
        random = self._random
        leaving = random.choice((0, 1, 1, 1, 2, 3, len(current)))
        size = random.choice((4, 4, 4, 5, 7))
        added = [enrol(self._net) for _ in range(max(size - len(current) + leaving, 0))]
        self._honest += added
        cards = tuple(card_of(self._net, node) for node in added)
        return Propose(number, cards, tuple(random.sample(range(len(current)), leaving)))


def _withholding(kinds: tuple[type, ...], victims: list[int]) -> Filter:
    def passed(target: int, frame: frames.Frame) -> Iterable[frames.Frame]:
        return [] if target in victims and isinstance(frame, kinds) else [frame]

    return passed

"""Seeded schedules for whole nodes, on the in-memory network.

The simulator runs protocols. This runs what lies around them too: journals, joining, block votes
and catch-up. Honest nodes start late, lose power and are cut off, while faulty ones withhold
chosen kinds of frame from chosen peers. In the end every acknowledged write must commit.
"""

import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from random import Random

import trio
import trio.testing

from bbext_lab.memory import Filter, Network
from bbext_node import frames
from bbext_tools.dealer import Plan

_STEPS = 14
_SETTLE_SECONDS = 120
_VALUE_BYTES = (10, 10, 10, 10_000, 200_000)
_PAUSES = (0.0, 0.004, 0.02, 0.1, 1.5, 3.0)
_WITHHELD: tuple[tuple[type, ...], ...] = (
    (frames.Vote,),
    (frames.Vote, frames.Committed, frames.Blocks, frames.Outlines),
    (frames.Vote, frames.Blocks, frames.Outlines),
    (frames.Lane, frames.Vote),
    (frames.Packet,),
    (frames.Entered,),
    (frames.Hello,),
)


def run_schedule(seed: int) -> list[str]:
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
        return trio.run(_run, home, plan, random, clock=clock)


async def _run(home: Path, plan: Plan, random: Random) -> list[str]:
    with ExitStack() as exits:
        async with trio.open_nursery() as nursery:
            net = Network(home, nursery, exits, plan, Random(random.random()))
            breaches = []
            try:
                await _Schedule(net, random).play()
            except AssertionError as error:
                breaches.append(str(error))
            breaches += await net.problems()
            nursery.cancel_scope.cancel()
    return breaches


class _Schedule:
    def __init__(self, net: Network, random: Random) -> None:
        self._net = net
        self._random = random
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
        for step in random.choices(steps, (8, 4, 1, 1, 1), k=_STEPS):
            await step()
            await trio.sleep(random.choice(_PAUSES))
        net.heal()
        while self._down():
            await self._start()
        if random.random() < 0.5:
            await trio.sleep(2)
            await net.kill(*net.faulty)
        await self._write()
        await net.settle(_SETTLE_SECONDS)

    def _down(self) -> list[int]:
        return [node for node in self._honest if node not in self._net.nodes]

    async def _write(self) -> None:
        if up := [node for node in self._honest if node in self._net.nodes]:
            await self._net.submit(self._random.choice(up), self._random.choice(_VALUE_BYTES))

    async def _withhold(self) -> None:
        random = self._random
        kinds = self._favourite if random.random() < 0.8 else random.choice(_WITHHELD)
        victims = self._honest if random.random() < 0.6 else random.sample(self._honest, 2)
        for node in self._net.faulty:
            self._net.filters[node] = _withholding(kinds, victims)

    async def _start(self) -> None:
        if down := self._down():
            await self._net.start(self._random.choice(down))

    async def _cut_power(self) -> None:
        up = [node for node in self._honest if node in self._net.nodes]
        victims = self._random.sample(up, self._random.randint(min(len(up), 1), len(up)))
        await self._net.kill(*victims)
        for node in victims:
            if self._random.random() < 0.8:
                await self._net.start(node)

    async def _cut_links(self) -> None:
        self._net.isolate(self._random.choice(self._net.members))
        await self._write()
        await trio.sleep(self._random.choice(_PAUSES))
        self._net.heal()


def _withholding(kinds: tuple[type, ...], victims: list[int]) -> Filter:
    def passed(target: int, frame: frames.Frame) -> Iterable[frames.Frame]:
        return [] if target in victims and isinstance(frame, kinds) else [frame]

    return passed

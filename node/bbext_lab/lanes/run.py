"""Plays one case on real nodes, and judges it."""

import logging
import tempfile
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from random import Random
from typing import Any
from unittest.mock import patch

import trio
import trio.testing

from bbext_chain import registry
from bbext_chain.core.step import Fault
from bbext_chain.lanes.entries import INLINE_BYTES
from bbext_chain.ledger import rules
from bbext_chain.ledger.transaction import Transaction
from bbext_chain.sim.asynchronous.leaders import AS_LEADERS
from bbext_chain.sim.scenario import Case, Report
from bbext_lab.campaign.adversary import Adversary
from bbext_lab.campaign.determinism import fix_by_seed
from bbext_lab.campaign.setting import Setting
from bbext_lab.campaign.shortcuts import take_shortcuts
from bbext_lab.campaign.world import World
from bbext_lab.chaos.traitor.authors import Writes
from bbext_lab.chaos.traitor.launch import act_out
from bbext_lab.chaos.traitor.trait import Traitor
from bbext_lab.lanes.adversaries import MIXED, SILENT, TACTICS, TRAITS
from bbext_lab.lanes.schedules import SCHEDULES, Delay
from bbext_lab.memory import Network
from bbext_node import tuning
from bbext_node.peers import NodeFault

_START_SECONDS = 2.0
"""By then the nodes have shaken hands, and have stopped waiting for those that are silent."""
_PAUSE_SECONDS = 0.2
"""The mean time between a client's writes. Most then go in a batch of their own."""
_ATTACK_SECONDS = 1.0
"""The least that faulty nodes get to act. An author sends a few batches in that time."""
_HOSTILE_SECONDS = 10
"""After this long the links are timely again, as an engine may need them to be."""
_STALL_SECONDS = 120
"""A run has not terminated if no write commits for this long: several of the longest timers."""

_AS_LEADERS = (*AS_LEADERS, "equivocator", "shuffler", "false-certificate")
"""These control the first leaders, since a run has few heights. Node 1 leads the first."""
_FAULTS: dict[str, Any] = {fault.value: fault for fault in (*Fault, *NodeFault)}


def run(case: Case) -> Report:
    """Run a case in this process, whose clocks and entropy are replaced meanwhile."""
    clock = trio.testing.MockClock(autojump_threshold=0)
    with tempfile.TemporaryDirectory(prefix="bbext-") as folder, ExitStack() as exits:
        exits.enter_context(patch.object(logging.Logger, "isEnabledFor", lambda *_: False))
        # A node would send a small batch whole, and the case has asked for its mode.
        exits.enter_context(patch.object(tuning, "RELAYED_BYTES", INLINE_BYTES))
        fix_by_seed(exits, case.seed, clock)
        take_shortcuts(exits)
        return trio.run(_play, case, Path(folder).resolve() / "chain", clock=clock)


async def _play(case: Case, home: Path) -> Report:
    random = Random(f"lanes {case.seed}")
    setting = _setting(case, random)
    with ExitStack() as exits:
        async with trio.open_nursery() as machines:
            net = _MeteredNetwork(home, machines, exits, setting.plan, random)
            async with trio.open_nursery() as operators:
                broken: list[str] = []
                world = World(net, operators, setting, random, broken.append, lambda _: None)
                await _start(case, world, exits)
                net.begin(SCHEDULES[case.schedule](world, case.size))
                writes = _share_out(case, world)
                await _see_through(case, world, writes, broken)
                report = _judge(world, writes, net.bytes_sent)
                operators.cancel_scope.cancel()
            # A node's complaints are collected when it stops.
            await net.kill(*net.nodes)
            machines.cancel_scope.cancel()
    blames = sorted(blame for blame in net.blames if max(blame[:2]) < case.nodes)
    return replace(
        report,
        faults=[(who, whom, _FAULTS[name]) for who, whom, name in blames],
        also_broken=[*broken, *(f"a node contradicted itself: {at}" for at in net.contradictions)],
    )


class _MeteredNetwork(Network):
    """From `begin` on, it counts what each node sends, and holds frames up for a while."""

    _delay: Delay | None = None

    def begin(self, delay: Delay) -> None:
        self.bytes_sent: Counter[int] = Counter()
        self.on_send = lambda source, _, data: self.bytes_sent.update({source: len(data)})
        self._delay = delay
        self.timeline.at(trio.current_time() + _HOSTILE_SECONDS, self._become_timely)

    def inject_bytes(self, source: int, target: int, data: bytes) -> None:
        if self._delay and (wire := self.wires.get((source, target))):
            wire.latency = self.latency + self._delay(source, target)
        super().inject_bytes(source, target, data)

    def _become_timely(self) -> None:
        self._delay = lambda source, target: 0
        self.uplinks.clear()


def _setting(case: Case, random: Random) -> Setting:
    members = random.sample(range(case.nodes), case.nodes)
    if case.adversary in _AS_LEADERS:
        members.sort(key=lambda node: (node - 1) % case.nodes)
    names = ("engine", "mode", "accumulator", "broadcast", "agreement")
    options = {name: getattr(case, name) for name in names}
    return Setting(
        n=case.nodes,
        rules=rules.NEWEST,
        # Genesis holds only names. An oracle that is a factory goes into the nodes afterwards.
        options={name: part for name, part in options.items() if isinstance(part, str)},
        faulty=sorted(members[: case.faulty]),
        forgetful=[],
        tactics=[TACTICS[case.adversary]] if case.adversary in TACTICS else [],
        events=[],
        storms=0,
        changes=0,
        batches_expire=False,
        narrow_lanes=False,
    )


async def _start(case: Case, world: World, exits: ExitStack) -> None:
    """Start the nodes, let them meet, and only then have the faulty ones misbehave."""
    net, random, traitors = world.net, world.random, {}
    for node, home in enumerate(net.homes):
        suite = registry.make_suite(
            accumulator=home.suite.accumulator,
            mode=home.suite.mode,
            broadcast=case.broadcast,
            agreement=case.agreement,
            max_value=home.suite.max_value,
        )
        net.homes[node] = replace(home, suite=suite)
    for node in world.setting.faulty:
        name = random.choice(list(TRAITS)) if case.adversary == MIXED else case.adversary
        if name in TRAITS:
            traitor = traitors[node] = Traitor(net.homes[node], TRAITS[name], case.seed + node)
            net.homes[node], net.filters[node] = traitor.home, traitor.filter
    adversary = Adversary(world, exits) if world.setting.tactics else None
    for node in world.honest if case.adversary == SILENT else net.members:
        world.launch(node)
    await trio.sleep(_START_SECONDS)
    for tactic in world.setting.tactics:
        getattr(adversary, tactic)()
    for node, traitor in traitors.items():
        act_out(traitor, net, world.nursery, node)
    # A node that fills its own lane would be confused by clients' writes in it.
    for node in world.serving(sorted(net.faulty)):
        if node not in traitors or not traitors[node].has(Writes):
            world.nursery.start_soon(_submit, world, node, _make_writes(case, world))


def _share_out(case: Case, world: World) -> dict[int, list[Transaction]]:
    idle = world.random.sample(world.honest, case.idle)
    return {node: _make_writes(case, world) for node in world.honest if node not in idle}


def _make_writes(case: Case, world: World) -> list[Transaction]:
    """Make a write for each batch, or several if a batch is larger than a value may be."""
    most = world.net.genesis.max_value_bytes
    sizes = [min(case.size - start, most) for start in range(0, case.size, most)] or [1]
    return [world.new_write(size=size) for size in sizes * case.batches]


async def _submit(world: World, node: int, writes: list[Transaction]) -> None:
    for write in writes:
        await trio.sleep(world.random.uniform(0, 2 * _PAUSE_SECONDS))
        while not await world.offer(node, [write]):
            await trio.sleep(_PAUSE_SECONDS)


async def _see_through(
    case: Case, world: World, writes: dict[int, list[Transaction]], broken: list[str]
) -> None:
    """Submit the writes, with outages among them, and wait until all honest nodes have them."""
    for node, own in writes.items():
        world.nursery.start_soon(_submit, world, node, own)
    writing_seconds = case.batches * _PAUSE_SECONDS
    async with trio.open_nursery() as disturbances:
        for _ in range(case.outages):
            disturbances.start_soon(_outage, world, world.random.uniform(0, writing_seconds))
        await trio.sleep(_ATTACK_SECONDS if case.faulty else 0)
    ids = [write.id for own in writes.values() for write in own]

    def missing() -> int:
        """Count the honest nodes that are down, and the writes that the others lack."""
        net = world.net
        return sum(
            len(ids) - len(net.nodes[node].chain.store.committed(ids)) if net.is_up(node) else 1
            for node in world.honest
        )

    while (before := missing()) and not broken:
        if not await world.until(lambda: broken or missing() != before, _STALL_SECONDS):
            return


async def _outage(world: World, after: float) -> None:
    """An honest node loses power, or its links break and are made again."""
    await trio.sleep(after)
    node = world.random.choice(world.honest)
    if world.random.random() < 0.5:
        world.keep_down([node], _PAUSE_SECONDS)
    else:
        world.net.isolate(node)
        world.net.heal()


def _judge(world: World, writes: dict[int, list[Transaction]], sent: Counter[int]) -> Report:
    stores = [world.net.nodes[node].chain.store for node in filter(world.net.is_up, world.honest)]
    chains = [[entry.id for entry in store.entries(0, store.transaction_count)] for store in stores]
    longest = max(chains, key=len, default=[])
    lanes = [[write.id for write in own] for own in writes.values()]
    committed = [[i for i in longest if i in lane] for lane in lanes]
    return Report(
        agreement=all(chain == longest[: len(chain)] for chain in chains),
        validity=all(ids == lane[: len(ids)] for ids, lane in zip(committed, lanes, strict=True)),
        termination=len(chains) == len(world.honest)
        and all(set(lane) <= set(chain) for lane in lanes for chain in chains),
        honest=world.honest,
        bytes_sent={node: sent[node] for node in range(world.setting.n)},
        faults=(),
    )

"""One schedule: storms of faults, and then the calm in which every promise must be kept."""

import logging
import struct
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from random import Random
from typing import NamedTuple
from unittest.mock import patch

import trio
import trio.testing
from blake3 import blake3

from bbext_chain.ledger.transaction import Kind
from bbext_lab.campaign import footprint
from bbext_lab.campaign.adversary import Adversary
from bbext_lab.campaign.determinism import fix_by_seed
from bbext_lab.campaign.events import LONG_EVENTS, Events
from bbext_lab.campaign.governance import Governance
from bbext_lab.campaign.promises import Breach
from bbext_lab.campaign.setting import EXPIRY_HEIGHTS, LINGER_HEIGHTS, Setting, weighted
from bbext_lab.campaign.shortcuts import take_shortcuts
from bbext_lab.campaign.world import World
from bbext_lab.memory import Network
from bbext_node import frames, tuning
from bbext_node.errors import first_cause

SETTLE_SECONDS = 120
"""How long the nodes may take to recover: several of their longest timers, and any backlog."""

_MEMORY_FOLDER = Path("/dev/shm")
_PAUSES = (0.0, 0.004, 0.011, 0.02, 0.05, 0.1, 0.5, 2.5)
_CHANCE, _CHANCE_IN_CHANGE = 0.3, 0.95
"""That a storm fires each enabled fault. A schedule has several storms, but few changes."""
_ACCIDENT_STAGES = {"proposed": 1.5, "approved": 6, "complete": 1.5, "in force": 1}
_ATTACK_STAGES = {"proposed": 2, "complete": 7, "in force": 1}
_STAGE_SECONDS = 10
_STORM_FRAMES = 12_000
"""No storm begins after this many frames, which bounds the cost of a schedule."""
_MOST_FRAMES = 400_000
"""Ten times what the largest chain needs. Nodes that send more will never come to rest."""
_TIMED_WRITES = 3
_FAST_ROUNDS = 8
"""An attempt of `fast` has at most this many rounds in which all speak. Its fallback has more."""
_SPARE_ITEMS = 6
"""What a container may keep beyond one item for each node, such as a few recent samples."""
_FRAME_HEAD = struct.Struct(">dHH")


class Outcome(NamedTuple):
    seed: int
    nodes: int
    changes: int
    batches_expire: bool
    blocks: int
    digest: str
    """Of every frame, with its time, its sender and its recipient."""
    breaches: list[str]


def run_schedule(
    seed: int, *, changes: bool = False, trace: Callable[[str], None] = lambda _: None
) -> Outcome:
    """Run one schedule. It is the same in every process that has the same `PYTHONHASHSEED`."""
    setting = Setting.draw(Random(seed), force_changes=changes)
    trace(str(setting))
    clock = trio.testing.MockClock(autojump_threshold=0)
    parent = _MEMORY_FOLDER if _MEMORY_FOLDER.is_dir() else None
    with tempfile.TemporaryDirectory(prefix="bbext-", dir=parent) as folder, ExitStack() as exits:
        # What the nodes tell their operators is not for whoever runs the campaign.
        exits.enter_context(patch.object(logging.Logger, "isEnabledFor", lambda *_: False))
        fix_by_seed(exits, seed, clock)
        take_shortcuts(exits)
        setting.apply(exits)
        schedule = _Schedule(seed, setting, trace)
        return trio.run(schedule.run, Path(folder).resolve() / "chain", clock=clock)


class _Schedule:
    def __init__(self, seed: int, setting: Setting, trace: Callable[[str], None]) -> None:
        self._seed, self._setting, self._trace = seed, setting, trace
        self._random = Random(f"events {seed}")
        self._breaches: list[str] = []
        self._playing = trio.CancelScope()
        self._digest, self._frames = blake3(), 0
        self._packets: Counter[int] = Counter()

    async def run(self, home: Path) -> Outcome:
        setting = self._setting
        with ExitStack() as exits:
            async with trio.open_nursery() as machines:
                self._net = net = Network(home, machines, exits, setting.plan, Random(self._seed))
                net.on_send = self._on_send
                try:
                    with self._playing:
                        await self._play(exits)
                except* Exception as group:
                    error = first_cause(group)
                    self._fail(str(error) if isinstance(error, Breach) else repr(error))
                self._breaches += await self._misconduct()
                machines.cancel_scope.cancel()
        blocks, digest = len(self._world.promises.headers), self._digest.hexdigest()
        breaches = list(dict.fromkeys(self._breaches))
        return Outcome(
            self._seed, setting.n, setting.changes, setting.batches_expire, blocks, digest, breaches
        )

    async def _play(self, exits: ExitStack) -> None:
        async with trio.open_nursery() as nursery:
            self._world = World(
                self._net, nursery, self._setting, self._random, self._fail, self._note
            )
            self._events = Events(self._world)
            self._adversary = Adversary(self._world, exits)
            self._governance = Governance(self._world)
            async with trio.open_nursery() as self._faults:
                await self._begin()
                await self._storms()
                self._faults.cancel_scope.cancel()
            await self._stop_faults()
            await self._settle()
            await self._time_writes()
            if self._setting.batches_expire:
                await self._check_footprint()
            await self._check_stores()
            nursery.cancel_scope.cancel()

    # The faults.

    async def _begin(self) -> None:
        world, random = self._world, self._random
        late = world.some(world.honest) if random.random() < 0.15 else []
        for node in self._net.members:
            world.launch(node, random.choice((0.01, 0.5, 3)) if node in late else 0)
        for tactic in self._setting.tactics:
            if tactic in ("cheat", "forge") or (tactic != "die" and random.random() < 0.4):
                await self._adversary.act(tactic)
        await trio.sleep(random.choice((0.001, 1.5, 1.5)))
        world.stopwatch.is_calm = not late
        if not {"burst", "revoke"}.isdisjoint(self._setting.events):
            await world.offer_anywhere(
                [world.sign(Kind.GRANT, key.public) for key in world.writers]
            )
        await trio.sleep(random.choice((0, 0.5, 0.5)))

    async def _storms(self) -> None:
        world, random, setting = self._world, self._random, self._setting
        steps = ["storm"] * setting.storms + ["change"] * setting.changes + ["flap"] * setting.flaps
        for step in random.sample(steps, len(steps)):
            if step == "change":
                await self._storm_in_change()
            elif step == "flap":
                await self._events.flap()
            elif self._frames < _STORM_FRAMES:
                self._fire_tactics(_CHANCE)
                await self._sit_out(self._fire_events(_CHANCE))
                await trio.sleep(random.choice(_PAUSES))
                if random.random() < 0.4:
                    await world.blocks(1)
            if random.random() < 0.3:
                self._note("the faults pause")
                self._events.stop()
            elif "withhold" in setting.tactics and random.random() < 0.1:
                self._adversary.relent()
        if setting.changes and random.random() < 0.5 and "move_hosts" in setting.events:
            await self._events.move_hosts()
        world.trace("the storms are over")

    def _fire_tactics(self, chance: float) -> None:
        for tactic in self._setting.tactics:
            if self._random.random() < chance:
                self._faults.start_soon(self._adversary.act, tactic)

    def _fire_events(self, chance: float) -> list[str]:
        """Start each enabled event with this chance, at one instant. Return the long ones."""
        random = self._random
        names = [name for name in self._setting.events if random.random() < chance]
        for name in ["write"] * random.randint(1, 2) + names:
            if name not in LONG_EVENTS:
                self._faults.start_soon(getattr(self._events, name))
        return [name for name in names if name in LONG_EVENTS]

    async def _sit_out(self, long_events: list[str]) -> None:
        for name in long_events:
            await trio.sleep(self._random.choice(_PAUSES))
            await getattr(self._events, name)()

    async def _storm_in_change(self) -> None:
        """Begin a change on a sound network, so that it gets far, and strike at its stages.

        Accidents come at one stage. The faulty nodes, who can choose, strike then or later.
        """
        world, governance, random = self._world, self._governance, self._random
        self._events.stop()
        if random.random() < 0.8:
            self._adversary.relent()
        if not await world.until(lambda: not governance.is_busy, _STAGE_SECONDS):
            return
        governance.begin_change()
        await self._await_stage(weighted(random, _ACCIDENT_STAGES))
        long_events = self._fire_events(_CHANCE_IN_CHANGE)
        await self._await_stage(weighted(random, _ATTACK_STAGES))
        self._fire_tactics(_CHANCE_IN_CHANGE)
        await self._sit_out(long_events)
        await trio.sleep(_PAUSES[-1])

    async def _await_stage(self, stage: str) -> None:
        if await self._world.until(self._governance.stages()[stage], _STAGE_SECONDS):
            self._note(f"the change is {stage}")

    # The calm.

    async def _stop_faults(self) -> None:
        """End all faults of honest nodes. The faulty nodes go on, or die."""
        self._note("the faults stop")
        self._world.faults_have_stopped = True
        self._events.stop()
        if self._random.random() < 0.15:
            await trio.sleep(self._random.choice(_PAUSES))
            self._world.keep_down(sorted(self._net.faulty), float("inf"))

    async def _settle(self) -> None:
        world = self._world
        if not await world.until(lambda: not self._unsettled(), SETTLE_SECONDS / 4):
            self._follow_the_manual()
            if not await world.until(lambda: not self._unsettled(), SETTLE_SECONDS * 3 / 4):
                heights = {node: self._net.height(node) for node in sorted(self._net.nodes)}
                raise Breach(f"{self._unsettled()} in {SETTLE_SECONDS} s; heights {heights}")
        if (made := len(world.promises.validator_sets) - 1) > self._governance.proposed:
            raise Breach(f"the validators have changed {made} times, without the approvals")

    def _unsettled(self) -> str | None:
        """Say what has not happened yet."""
        world, net, promises = self._world, self._net, self._world.promises
        if unpaid := promises.unpaid():
            return f"what node {promises.debts[unpaid[0]].node} has acknowledged does not commit"
        if self._governance.is_busy:
            return "a change of validators does not complete"
        paid = (promises.places[i][0] for i in promises.debts if i in promises.places)
        height = max(promises.validator_sets[-1].start - 1, *paid, 0)
        for node in world.honest:
            if node not in world.validators:
                return f"node {node} does not leave"
            if not net.is_up(node) or net.height(node) < height:
                return f"node {node} does not catch up"
        return None

    def _follow_the_manual(self) -> None:
        """Do what the manual asks of operators, in the two cases that no node can mend alone."""
        world, net = self._world, self._net
        # A disk is lost where no node can be spared.
        for node in filter(
            net.is_up, self._setting.forgetful if not net.genesis.committee.t else ()
        ):
            if any("journal" in warning for warning in net.nodes[node].warnings()):
                world.remove_journals()
        # A leaver has slept until all whom it knows have left too.
        voters = [node for node in world.validators if node in world.serving(world.honest)]
        for node in filter(net.is_up, world.honest):
            known = net.nodes[node].chain.epochs.history.newest.keys
            is_lost = all(net.homes[voter].key.public not in known for voter in voters)
            if voters and is_lost and node not in world.validators:
                self._note(f"node {node} is given validators.json")
                world.give_history(node, voters[0])

    async def _time_writes(self) -> None:
        """Write at honest nodes, while the faulty ones go on."""
        world, random = self._world, self._random
        if "idle" in self._setting.events:
            await self._adversary.write()
            await self._events.idle()
        # A node that has just started waits for slow peers before it votes.
        await trio.sleep(2)
        world.stopwatch.is_calm = True
        for tactic in ("hand_in", "linger"):
            if tactic in self._setting.tactics:
                await self._adversary.act(tactic)
        first = len(world.promises.headers) + 1
        for node in random.sample(world.honest, min(len(world.honest), _TIMED_WRITES)):
            if not await world.offer(node, [world.new_write(size=random.choice((10, 10, 6000)))]):
                raise Breach(f"node {node} takes no write")
        await self._settle()
        self._check_cost(range(first, len(world.promises.headers) + 1))

    def _check_cost(self, heights: range) -> None:
        """Check that `fast` takes O(n²) messages for some height, if no validator is faulty."""
        n, is_fast = len(self._world.validators), self._net.genesis.engine == "fast"
        least = min(self._packets[height] for height in heights)
        if is_fast and not self._net.faulty and least > _FAST_ROUNDS * n * n:
            raise Breach(f"with no faulty node, each height takes {least} packets or more")

    async def _check_footprint(self) -> None:
        world, net = self._world, self._net
        nodes = self._random.sample(world.honest, min(len(world.honest), 4))
        before = {node: footprint.Contents(net.nodes[node]) for node in nodes}
        # By then the latest batch that a node may take has expired.
        last = len(world.promises.headers) + EXPIRY_HEIGHTS + 2 * LINGER_HEIGHTS
        timers = net.homes[0].config.limits.max_wait_seconds, tuning.ORPHAN_AFTER_GAP_SECONDS
        await world.spell(max(timers) + 1)
        # A table that is pruned by age is pruned when it is next used, here by a certified batch.
        for node in world.honest[:2]:
            await world.offer(node, [world.new_write(size=6000)])
        while len(world.promises.headers) <= last:
            await world.offer_anywhere([world.new_write(size=10)])
            await self._settle()
        kept = {node: before[node].still_held(net.nodes[node]) for node in nodes}
        spare = len(net.members) + _SPARE_ITEMS
        chain_bytes = sum(header.size for header in world.promises.headers)
        for node in nodes:
            if problem := footprint.disk_problem(net.folder(node), chain_bytes):
                raise Breach(f"node {node} keeps {problem}")
            if max(kept[node].values()) > spare:
                fresh = await self._sizes_after_restart(node)
                for path, count in kept[node].items():
                    if count > fresh.get(path, 0) + spare:
                        raise Breach(f"node {node} keeps {count} items for good in {path}")

    async def _sizes_after_restart(self, node: int) -> dict[str, int]:
        world, sizes = self._world, dict[str, int]()
        world.on_start.append(lambda i, it: sizes.update(footprint.sizes(it) if i == node else {}))
        world.keep_down([node], 0)
        await world.until(lambda: sizes, 1)
        world.on_start.pop()
        return sizes

    async def _check_stores(self) -> None:
        world, net, promises = self._world, self._net, self._world.promises
        for node in world.honest:
            await promises.check_store(net.nodes[node], node)
        # A forger may send copies in another order. A leaver that was away may be overtaken.
        if "forge" not in self._setting.tactics:
            for node in set(net.members) - net.faulty - (net.removed & world.was_away):
                promises.check_order(node)

    async def _misconduct(self) -> list[str]:
        """Stop the nodes, and list what honest ones have done or been blamed for."""
        # An old journal is no excuse, since the node can tell that it is old.
        net, forgetful = self._net, self._setting.forgetful * ("wipe" in self._setting.events)
        # Nothing starts again, so what would survive this cut is not worked out.
        with patch.object(net.disks, "cut", lambda *_: None):
            await net.kill(*net.nodes)
        # A node that has lost its disk counts as one of the t.
        net.failures = {node: e for node, e in net.failures.items() if node not in net.faulty}
        net.contradictions = [place for place in net.contradictions if place[0] not in forgetful]
        net.blames = {blame for blame in net.blames if blame[1] not in forgetful}
        return await net.problems()

    # Records.

    def _on_send(self, source: int, target: int, data: bytes) -> None:
        self._digest.update(_FRAME_HEAD.pack(trio.current_time(), source, target) + data)
        self._frames += 1
        if self._world.stopwatch.is_calm and isinstance(
            frame := frames.decode(data), frames.Packet
        ):
            self._packets[frame.height] += 1
        if self._frames == _MOST_FRAMES:
            self._fail(f"the nodes do not come to rest in {_MOST_FRAMES:,} frames")

    def _note(self, line: str) -> None:
        self._trace(f"{trio.current_time():12.3f}  {line}")

    def _fail(self, breach: str) -> None:
        self._note(f"BREACH: {breach}")
        self._breaches.append(breach)
        self._playing.cancel()

"""What can happen to honest nodes. Each event draws its own victims and its own length."""

import math
from itertools import combinations
from pathlib import Path
from random import Random

import trio

from bbext_chain.core.committee import Committee
from bbext_chain.ledger import rules
from bbext_chain.ledger.rights import Terms
from bbext_chain.ledger.transaction import Kind
from bbext_lab.campaign import mishaps
from bbext_lab.campaign.setting import KIB, weighted
from bbext_lab.campaign.world import World
from bbext_node.address import Address

LONG_EVENTS = ("outage", "idle")
"""The schedule waits for these. The others run beside it."""

_DAY = 86_400
_FLAPS = 3
"""A node fetches from its peers in turn, and most have three."""
_SPOILED_NODES = 4
_FAULT_SECONDS = {0.0: 1, 0.02: 1, 0.1: 2, 0.5: 2, 3.0: 2, math.inf: 2}
_SPELL_SECONDS = (5, 30, 600, _DAY)
_FILES = ("journal", "bodies", "chain.db", "")
"""What a node syncs, by a word in its path. The last is its own folder, with validators.json."""


class Events:
    """Each public method is an event that a `Setting` can name."""

    def __init__(self, world: World) -> None:
        self._world, self._net, self._random = world, world.net, world.random
        self._traps: dict[tuple[int, bool, str], float] = {}
        """By node, whether after the sync, and the file: how long the power then stays off."""
        self._traps_starts = False
        """Whether traps also spring while a node starts, when it syncs all its files."""
        self._unlucky = world.random.random()
        """Seeds the choice of the nodes that most faults strike, so that faults pile up."""
        self._jumped: set[int] = set()
        self._slow: set[tuple[int, int]] = set()
        self._last_writer = world.writers[0]
        world.net.disks.before_sync = lambda path: self._spring(path, is_after=False)
        world.net.disks.after_sync = lambda path: self._spring(path, is_after=True)

    def stop(self) -> None:
        """End every fault. The tasks of the events must have been cancelled."""
        net, world = self._net, self._world
        self._traps.clear()
        for a, b in sorted(self._slow):
            net.set_latency(a, b, world.latency)
        for node in sorted(self._jumped):
            self._set_clock(node, 0)
        self._jumped.clear()
        net.heal()
        world.bring_up(world.honest)

    # Clients and admins.

    async def write(self) -> None:
        """Write with any key. Sometimes the client sends the same bytes to a second node."""
        world = self._world
        tx = world.new_write(self._random.choice([world.admin] * 6 + world.writers))
        if await world.offer_anywhere([tx]) and self._random.random() < 0.1:
            await trio.sleep(self._random.choice((0, 0.02, 0.5)))
            await world.offer_anywhere([tx])

    async def burst(self) -> None:
        """Give one node a backlog of one writer's transactions."""
        world, random = self._world, self._random
        size, count = random.choice(((10, 80), (5 * KIB, 6), (15 * KIB, 12), (15 * KIB, 12)))
        self._last_writer = random.choice(world.writers)
        writer = self._last_writer if random.random() < 0.8 else None
        await world.offer_anywhere([world.new_write(writer, size) for _ in range(count)])

    async def grant(self) -> None:
        terms = weighted(self._random, {Terms(): 3, Terms(("a/",)): 1, Terms(read_only=True): 1})
        payload = self._random.choice(self._world.writers).public + terms.encode()
        await self._world.offer_anywhere([self._world.sign(Kind.GRANT, payload)])

    async def revoke(self) -> None:
        """Revoke the key that has last sent a burst, as an admin would."""
        await trio.sleep(self._random.choice((0.001, 0.03)))
        await self._world.offer_anywhere([self._world.sign(Kind.REVOKE, self._last_writer.public)])

    async def upgrade(self) -> None:
        if (current := self._world.promises.rules) < rules.NEWEST:
            payload = self._random.randint(current + 1, rules.NEWEST).to_bytes(2)
            await self._world.offer_anywhere([self._world.sign(Kind.UPGRADE, payload)])

    # Machines.

    async def power_cut(self) -> None:
        self._world.keep_down(self._victims(), self._seconds())

    async def cut_at_sync(self) -> None:
        """Have nodes lose power at their next sync of each of some files."""
        world, random = self._world, self._random
        nodes = world.honest if random.random() < 0.85 else world.some(world.honest)
        # A running node syncs its folder only at a change, so that chance is seldom let pass.
        is_rare = world.setting.changes and random.random() < 0.8
        files = _FILES[-1:] if is_rare else random.sample(_FILES, random.randint(1, 3))
        is_after, seconds = random.random() < 0.85, random.choice((0, 0, 0.02, 0.5))
        self._traps_starts = not is_rare and random.random() < 0.4
        world.trace(f"nodes {nodes} will lose power {'after' * is_after or 'before'} {files}")
        self._traps |= {(node, is_after, file): seconds for node in nodes for file in files}

    async def wipe(self) -> None:
        world, net = self._world, self._net
        for node in world.setting.forgetful:
            others = [
                net.height(other) for other in net.members if other != node and net.is_up(other)
            ]
            # With t = 0 a lost disk is one fault too many, and a block that only it held is gone.
            is_spare = net.is_up(node) and net.height(node) <= max(others, default=-1)
            if net.genesis.committee.t or is_spare:
                world.wipe(node, self._seconds())

    async def spoil_block(self) -> None:
        """Damage an old block on one node's disk. It counts as no fault, as the node heals it."""
        world = self._world
        await world.blocks(2)
        # With fewer nodes, or changing ones, the only other copy could be out of reach.
        if world.setting.n >= _SPOILED_NODES and not world.setting.changes:
            sound = [node for node in world.honest if node not in world.setting.forgetful]
            world.spoil_block(Random(self._unlucky).choice(sound), self._seconds())

    async def restore_journal(self) -> None:
        """Copy a node's journal, and put the copy back a few blocks later."""
        world = self._world
        for node in world.setting.forgetful if self._net.genesis.committee.t else ():
            files = mishaps.read_journal(self._net.folder(node))
            await world.blocks(self._random.randint(0, 2))
            await trio.sleep(self._random.choice((0, 2, 4)) * world.latency)
            world.restore_journal(node, files, self._seconds())

    async def move_hosts(self) -> None:
        """Move nodes to new addresses. Every operator edits `peers.addresses`, and restarts."""
        world, net = self._world, self._net
        for node in world.some(world.honest):
            net.moved[node] = address = Address(f"10.0.0.{self._random.randint(1, 250)}", 1 + node)
            world.trace(f"node {node} moves to {address}")
            if node < world.setting.n:
                world.addresses[node] = str(address)
            else:
                world.addresses.append(str(address))
        world.keep_down(net.members, 0)

    # Links.

    async def partition(self) -> None:
        """Cut some nodes off, or break single links."""
        world, net = self._world, self._net
        if self._random.random() < 0.85:
            world.trace(f"nodes {(away := self._victims())} are cut off")
            net.partition(away)
        else:
            away = net.members
            pairs = [pair for pair in combinations(away, 2) if self._random.random() < 0.4]
            world.trace(f"the links {pairs} break")
            net.cut(pairs)
        world.disturb(away)
        await trio.sleep(self._random.choice((0.02, 0.5, 3, math.inf, math.inf)))
        world.trace("all links heal")
        net.heal()

    async def flap(self) -> None:
        """Cut nodes off again and again, each time for about a block, so that they fetch it."""
        world, away = self._world, self._victims()
        world.trace(f"the links of nodes {away} flap")
        world.disturb(away)
        for _ in range(_FLAPS):
            self._net.partition(away)
            if others := world.serving(node for node in world.honest if node not in away):
                await world.offer(others[0], [world.new_write(size=10)])
            await world.blocks(1)
            await trio.sleep(4 * world.latency)
            self._net.heal()
            await trio.sleep(0.5)

    async def slow_links(self) -> None:
        world, latencies = self._world, self._random.sample((0.001, 0.013, 0.07, 0.3, 1.1), 2)
        slow = self._victims()
        world.trace(f"the links of nodes {slow} take {latencies} s")
        world.disturb(slow)
        for pair in combinations(self._net.members, 2):
            if not set(pair).isdisjoint(slow):
                self._slow.add(pair)
                self._net.set_latency(*pair, self._random.choice(latencies))

    # Clocks.

    async def skew_clock(self) -> None:
        """Make clocks drift apart. Nobody notices, so they stay that way."""
        most = self._random.choice((1, 5, 5, 60))
        for node in self._world.honest:
            self._set_clock(node, round(self._random.uniform(-most, most), 2))

    async def jump_clocks(self) -> None:
        """Make a time source that some nodes share wrong for a while."""
        nodes = self._world.some(self._world.honest)
        error = self._random.choice((_DAY, 365 * _DAY)) * self._random.choice((1, 1, -1))
        self._jumped.update(nodes)
        for node in nodes:
            self._set_clock(node, error)
        await trio.sleep(self._seconds())
        for node in nodes:
            self._set_clock(node, 0)

    # Long spells.

    async def outage(self) -> None:
        """Take away the quorum, while clients go on writing before, and as it returns."""
        world, random = self._world, self._random
        up = [node for node in world.validators if node in world.honest]
        count = Committee.of(len(world.validators)).t + 1
        world.trace("an outage begins")
        world.keep_down(down := random.sample(up, min(count, len(up))), math.inf)
        await self.write()
        await world.spell(random.choice(_SPELL_SECONDS))
        for node in down:
            world.bring_up([node])
            await trio.sleep(random.choice((0.001, 0.001, 0.05, 3)))
            await self.write()

    async def idle(self) -> None:
        self._world.trace("no client writes for a while")
        await self._world.spell(self._random.choice(_SPELL_SECONDS[1:]))

    def _victims(self) -> list[int]:
        """Draw honest nodes: mostly as few as the chain can spare if the faulty ones help."""
        world = self._world
        voters = [node for node in world.validators if node in world.honest]
        if self._random.random() < 0.2 or not voters:
            return world.some(world.honest)
        count = max(Committee.of(len(world.validators)).t, 1)
        random = Random(self._unlucky) if self._random.random() < 0.8 else self._random
        return sorted(random.sample(voters, min(count, len(voters))))

    def _seconds(self) -> float:
        return weighted(self._random, _FAULT_SECONDS)

    def _set_clock(self, node: int, error: float) -> None:
        self._world.trace(f"node {node}'s clock is {error:g} s ahead")
        self._world.disturb()
        self._net.set_clock(node, error)
        promises = self._world.promises
        promises.clock_error = max(promises.clock_error, abs(error))

    def _spring(self, path: Path, *, is_after: bool) -> None:
        """Cut the power if a trap waits for this sync."""
        if not self._traps:
            return
        folder, _, inside = str(path).removeprefix(f"{self._net.home}/node").partition("/")
        file = next(file for file in _FILES if file in inside)
        if not folder.isdecimal() or (inside and not file and is_after):
            # A new file in the node's folder counts only once the folder has been synced.
            return
        node = int(folder)
        is_exposed = self._net.is_running if self._traps_starts else self._net.is_up
        if is_exposed(node) and (node, is_after, file) in self._traps:
            self._world.trace(f"node {node} syncs {inside or 'its folder'}")
            self._world.keep_down([node], self._traps.pop((node, is_after, file)))

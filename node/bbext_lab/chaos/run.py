"""Injects seeded faults into a chain of real processes under load, and checks its promises.

After each fault every honest node must vote in a new block. During one, so must the others, if
no more than t are affected. Halfway through, one validator turns faulty for good. The seed fixes
the faults, their victims and their lengths; where in a height each one lands is up to the machine.
"""

import shutil
import signal
from collections import Counter, deque
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from random import Random
from typing import NamedTuple

import trio

from bbext_lab.chaos import outage
from bbext_lab.chaos.links import Switchboard
from bbext_lab.chaos.load import Promises
from bbext_lab.chaos.plan import BETRAYAL, POWER_CUTS, Fault, next_power_cut, plan_faults
from bbext_lab.chaos.traitor.launch import traitor_command
from bbext_lab.chaos.trial import POLL_SECONDS, STALL_SECONDS, Status, Trial, is_drained
from bbext_lab.chaos.verdict import judge
from bbext_node.errors import NodeError
from bbext_node.home.folder import DATA
from bbext_tools.audit import Audit
from bbext_tools.cluster import Cluster, free_base_port
from bbext_tools.dealer import Plan, create_chain
from bbext_tools.launch import node_command

_START_SYNCS = 16
"""About as many as a node makes while it starts."""


class Outcome(NamedTuple):
    faults: Counter[str]
    acknowledged: int
    chain: Audit
    caught: set[str]
    """What honest nodes reported of the faulty validator."""
    torn: Counter[str]
    """By kind of file, how many times a node lost unsynced bytes of it."""


def run_chaos(
    home: Path, *, count: int, nodes: int, engine: str, seed: int, say: Callable[[str], None]
) -> Outcome:
    """Make a chain in `home` and put it through `count` faults. Raises `NodeError` if it fails."""
    plan = Plan(nodes=nodes, engine=engine, base_port=free_base_port(2 * nodes))
    faults = plan_faults(count, nodes, create_chain(home, plan).committee.t, seed)
    trial = _Faults(home, faults, seed)
    promises = trial.perform(trial.run, say)
    chain = judge({node: trial.cluster.folder(node) for node in trial.honest}, promises)
    kinds = Counter(fault.kind for fault in faults)
    return Outcome(kinds, len(promises.acknowledged), chain, trial.check_blame(), trial.torn)


class _Faults(Trial):
    def __init__(self, home: Path, faults: list[Fault], seed: int) -> None:
        super().__init__(Cluster(home, self._command), seed)
        self.honest = set(self.cluster.nodes)
        self.torn: Counter[str] = Counter()
        self._coming = deque(faults)
        self._random = Random(f"processes {seed}")
        self._behaviour = ""
        self._cut_while_starting: set[int] = set()
        self._switchboard = Switchboard(self.cluster)

    async def run(self, say: Callable[[str], None]) -> Promises:
        async with self.loading() as nursery:
            await self._switchboard.start(nursery)
            self.start(self.cluster.nodes)
            for node in self.cluster.nodes:
                nursery.start_soon(self.load.run, node)
            await self.progress(self.honest)
            count = len(self._coming)
            for number in range(1, count + 1):
                fault = self._coming.popleft()
                try:
                    await self._inject(fault)
                    healed = trio.current_time()
                    height = await self.progress(self.honest)
                    self.check_blame()
                except NodeError as error:
                    raise NodeError(f"at fault {number}, {fault}: {error}") from None
                took = trio.current_time() - healed
                say(f"{number}/{count} {fault}: all vote at {height} after {took:.1f} s")
            await self.settle(self.honest)
        return self.load.promises

    def check_blame(self) -> set[str]:
        """The faults that honest nodes have logged, which must all be the faulty validator's."""
        caught = set()
        for node, accused, fault in self.accusations(self.honest):
            if accused in (f"node {honest}" for honest in self.honest):
                raise NodeError(f"node {node} reports honest {accused} as faulty: {fault}")
            caught.add(fault)
        return caught

    def _command(self, node: int, folder: Path) -> list[str]:
        seed = self._random.getrandbits(32)
        if node not in self.honest:
            return traitor_command(self._behaviour, seed, folder)
        if node in self._cut_while_starting:
            return outage.outage_command(folder, seed, str(1 + seed % _START_SYNCS))
        # Watching a node's syncs is costly, so the others run as they are shipped.
        if cut := next_power_cut(self._coming, node):
            return outage.outage_command(folder, seed, cut.detail)
        return node_command(folder)

    async def _inject(self, fault: Fault) -> None:
        victims = fault.victims
        if fault.kind in ("drop-links", "partition"):
            across = [
                (a, b) for a, b in self._switchboard.links if (a in victims) != (b in victims)
            ]
            silently = fault.kind == "partition"
            # Dropping every other link leaves nodes that hear different parts of the network.
            with self._switchboard.broken(across if silently else across[::2], silently=silently):
                await self._endure(fault)
        elif fault.kind == "freeze":
            self._signal(victims, signal.SIGSTOP)
            await self._endure(fault)
            self._signal(victims, signal.SIGCONT)
        elif fault.kind == "wipe":
            await self._wipe(fault)
        elif fault.kind == BETRAYAL:
            await self._betray(fault)
        elif fault.kind in POWER_CUTS:
            await self._cut_power(fault)
        else:
            self.kill(victims)
            await self._endure(fault)
            self.start(victims)
            if fault.kind == "kill-twice":
                await self.until("the restart", self.honest & set(victims), lambda _: True)
                self.kill(victims)
                self.start(victims)

    async def _cut_power(self, fault: Fault) -> None:
        victims = self.honest & set(fault.victims)
        self.kill(set(fault.victims) - victims)
        self._signal(victims, outage.SIGNAL)
        await self._power_on(victims)
        await self._endure(fault)
        if fault.kind == "power-cut-twice":
            self._cut_while_starting = victims
            self.start(victims)
            self._cut_while_starting = set()
            await self._power_on(victims)
        self.start(fault.victims)

    async def _power_on(self, nodes: set[int]) -> None:
        """Wait for their power to fail, and leave them with what survives."""
        self.down |= nodes
        for node in nodes:
            with trio.move_on_after(STALL_SECONDS):
                while self.cluster.processes[node].poll() is None:
                    await trio.sleep(POLL_SECONDS)
            if (status := self.cluster.processes[node].returncode) != -signal.SIGKILL:
                cause = "it syncs nothing" if status is None else self.cluster.cause_of_death(node)
                raise NodeError(f"node {node} has failed before its power did: {cause}")
            self.torn.update(outage.power_on(self.cluster.folder(node)))

    async def _wipe(self, fault: Fault) -> None:
        await self._retire(fault.victims)
        for node in fault.victims:
            shutil.rmtree(self.cluster.folder(node) / DATA)
        await self._endure(fault)
        self.start(fault.victims)
        for node in fault.victims:
            self.load.resume(node)

    async def _betray(self, fault: Fault) -> None:
        await self._retire(self.honest & set(fault.victims))
        self.kill(fault.victims)
        self.check_blame()
        self.honest -= set(fault.victims)
        self._behaviour = fault.detail
        self.start(fault.victims)
        (traitor,) = fault.victims
        await self.until("a link to the traitor", self.honest, partial(_is_linked, traitor))
        await self._endure(fault)

    async def _retire(self, nodes: Collection[int]) -> None:
        """Kill nodes that will lose their past, once what only they hold is committed."""
        for node in nodes:
            await self.load.divert(node)
        await self.until("an empty mempool", nodes, is_drained)
        self.kill(nodes)

    async def _endure(self, fault: Fault) -> None:
        await trio.sleep(fault.seconds)
        unharmed = self.honest - set(fault.victims)
        if len(unharmed) >= self.cluster.genesis.committee.quorum:
            await self.progress(unharmed)

    def _signal(self, nodes: Collection[int], number: signal.Signals) -> None:
        for node in nodes:
            self.cluster.processes[node].send_signal(number)


def _is_linked(node: int, status: Status) -> bool:
    return any(peer["node"] == node and peer["connected"] for peer in status["peers"])

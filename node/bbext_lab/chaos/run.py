"""Injects seeded faults into a chain of real processes under load, and checks its promises.

After each fault every honest node must vote in a new block. During one, so must the others, if
no more than t are affected. Halfway through, one validator turns faulty for good. The seed fixes
the faults, their victims and their lengths; where in a height each one lands is up to the machine.
"""

import re
import shutil
import signal
import sys
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import httpx
import trio

from bbext_lab.chaos import traitor
from bbext_lab.chaos.links import Switchboard
from bbext_lab.chaos.load import Load, Promises
from bbext_lab.chaos.verdict import judge
from bbext_node.errors import NodeError
from bbext_node.home.folder import DATA, JOURNAL
from bbext_tools.audit import Audit
from bbext_tools.cluster import LOG, Cluster, free_base_port
from bbext_tools.dealer import Plan, create_chain
from bbext_tools.launch import node_command

KINDS = ("kill", "kill-twice", "kill-all", "freeze", "drop-links", "partition", "wipe")
BETRAYAL = "betrayal"

_STALL_SECONDS = 120
_POLL_SECONDS = 0.1
# A few faults outlast the ten seconds after which a silent link is given up.
_FAULT_SECONDS, _ODDS = (0.2, 1.0, 3.0, 13.0), (8, 8, 3, 1)
_BLAME = re.compile(r"node (\d+) is faulty: (\S+)")

Status = dict[str, Any]


class Fault(NamedTuple):
    kind: str
    victims: tuple[int, ...]
    seconds: float

    def __str__(self) -> str:
        return f"{self.kind} of {', '.join(map(str, self.victims))}"


class Outcome(NamedTuple):
    faults: Counter[str]
    acknowledged: int
    chain: Audit
    caught: set[str]
    """What honest nodes reported of the faulty validator."""


def plan_faults(count: int, nodes: int, t: int, seed: int) -> list[Fault]:
    """Kinds come in shuffled rounds. Wiped nodes and the faulty one never exceed t together."""
    random = Random(seed)
    faults: list[Fault] = []
    honest = list(range(nodes))
    kinds: list[str] = []
    while len(faults) < count:
        kinds = kinds or random.sample(KINDS, len(KINDS))
        kind = BETRAYAL if len(faults) == count // 2 else kinds.pop()
        if kind == BETRAYAL:
            victims = [honest.pop(random.randrange(nodes))]
        elif kind == "wipe":
            victims = random.sample(honest, t - (nodes - len(honest)))
        else:
            size = nodes if kind == "kill-all" else random.choice((1, t, t, t + 1))
            victims = random.sample(range(nodes), size)
        if victims:
            seconds = random.choices(_FAULT_SECONDS, _ODDS)[0] * random.uniform(0.9, 1.1)
            faults.append(Fault(kind, tuple(sorted(victims)), seconds))
    return faults


def run_chaos(
    home: Path, *, count: int, nodes: int, engine: str, seed: int, say: Callable[[str], None]
) -> Outcome:
    """Make a chain in `home` and put it through `count` faults. Raises `NodeError` if it fails."""
    plan = Plan(nodes=nodes, engine=engine, base_port=free_base_port(2 * nodes))
    faults = plan_faults(count, nodes, create_chain(home, plan).committee.t, seed)
    trial = _Trial(home, seed)
    with trial.cluster:
        try:
            promises = trio.run(trial.run, faults, say)
        except* (NodeError, KeyboardInterrupt) as group:
            cause: BaseException = group
            while isinstance(cause, BaseExceptionGroup):
                cause = cause.exceptions[0]
            raise cause from None
    chain = judge({node: trial.cluster.folder(node) for node in trial.honest}, promises)
    kinds = Counter(fault.kind for fault in faults)
    return Outcome(kinds, len(promises.acknowledged), chain, trial.check_blame())


class _Trial:
    _load: Load

    def __init__(self, home: Path, seed: int) -> None:
        self.cluster = Cluster(home, self._command)
        self.honest = set(self.cluster.nodes)
        self._seed = seed
        self._switchboard = Switchboard(self.cluster)
        self._down: set[int] = set()

    async def run(self, faults: list[Fault], say: Callable[[str], None]) -> Promises:
        async with httpx.AsyncClient(trust_env=False) as http, trio.open_nursery() as nursery:
            self._load = Load(self.cluster, http, self._seed)
            await self._switchboard.start(nursery)
            self._start(self.cluster.nodes)
            for node in self.cluster.nodes:
                nursery.start_soon(self._load.run, node)
            await self._progress(self.honest)
            for number, fault in enumerate(faults, 1):
                try:
                    await self._inject(fault)
                    healed = trio.current_time()
                    height = await self._progress(self.honest)
                    self.check_blame()
                except NodeError as error:
                    raise NodeError(f"at fault {number}, {fault}: {error}") from None
                took = trio.current_time() - healed
                say(f"{number}/{len(faults)} {fault}: all vote at {height} after {took:.1f} s")
            await self._settle()
            nursery.cancel_scope.cancel()
        return self._load.promises

    def check_blame(self) -> set[str]:
        """The faults that honest nodes have logged, which must all be the faulty validator's."""
        caught = set()
        for node in self.honest:
            log = (self.cluster.folder(node) / LOG).read_text(errors="replace")
            for accused, fault in _BLAME.findall(log):
                if int(accused) in self.honest:
                    raise NodeError(f"node {node} reports honest node {accused} as faulty: {fault}")
                caught.add(fault)
        return caught

    def _command(self, node: int, folder: Path) -> list[str]:
        if node in self.honest:
            return node_command(folder)
        return [sys.executable, "-P", "-m", traitor.__name__, str(folder), str(self._seed)]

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
        elif fault.kind in ("wipe", BETRAYAL):
            await self._replace(fault)
        else:
            self._kill(victims)
            await self._endure(fault)
            self._start(victims)
            if fault.kind == "kill-twice":
                await self._until("the restart", self.honest & set(victims), lambda _: True)
                self._kill(victims)
                self._start(victims)

    async def _replace(self, fault: Fault) -> None:
        """Bring nodes back without their past. What only they hold must be committed first."""
        for node in fault.victims:
            await self._load.divert(node)
        await self._until("an empty mempool", fault.victims, _is_drained)
        self._kill(fault.victims)
        for node in fault.victims:
            shutil.rmtree(self.cluster.folder(node) / (DATA if fault.kind == "wipe" else JOURNAL))
        await self._endure(fault)
        if fault.kind == BETRAYAL:
            self.check_blame()
            self.honest -= set(fault.victims)
        self._start(fault.victims)
        for node in self.honest & set(fault.victims):
            self._load.resume(node)

    async def _endure(self, fault: Fault) -> None:
        await trio.sleep(fault.seconds)
        unharmed = self.honest - set(fault.victims)
        if len(unharmed) >= self.cluster.genesis.committee.quorum:
            await self._progress(unharmed)

    async def _settle(self) -> None:
        """End the load, and wait until the honest nodes have committed all that they hold."""
        for node in self.honest:
            await self._load.divert(node)
        await self._until("an empty mempool", self.honest, _is_drained)
        self._kill(set(self.cluster.nodes) - self.honest)
        # A height may still be under way, so the nodes must agree twice in a row.
        heights: list[int] = []
        while len(set(heights)) != 1 or len(heights) < 2:
            heights = [*heights[-1:], await self._reach_each_other()]
            await trio.sleep(1)

    async def _reach_each_other(self) -> int:
        top = await self._top_height(self.honest)
        await self._until(f"height {top}", self.honest, lambda status: status["height"] >= top)
        return top

    async def _progress(self, nodes: Collection[int]) -> int:
        """Wait for `nodes` to vote past a block that cannot have been under way before."""
        goal = await self._top_height(nodes) + 2
        await self._until(f"height {goal}", nodes, lambda s: s["voting"] and s["height"] >= goal)
        return goal

    async def _top_height(self, nodes: Collection[int]) -> int:
        return max(int(s["height"]) for s in await self._until("an answer", nodes, lambda _: True))

    async def _until(
        self, goal: str, nodes: Collection[int], reached: Callable[[Status], bool]
    ) -> list[Status]:
        statuses = []
        deadline = trio.current_time() + _STALL_SECONDS
        for node in nodes:
            while True:
                self._check_alive()
                if (status := await self._load.status(node)) and reached(status):
                    statuses.append(status)
                    break
                if trio.current_time() > deadline:
                    raise NodeError(f"node {node} has stalled: {_STALL_SECONDS} s without {goal}")
                await trio.sleep(_POLL_SECONDS)
        return statuses

    def _check_alive(self) -> None:
        for node, process in self.cluster.processes.items():
            if node not in self._down and process.poll() is not None:
                raise NodeError(f"node {node} has died: {self.cluster.cause_of_death(node)}")

    def _start(self, nodes: Collection[int]) -> None:
        self._down -= set(nodes)
        for node in nodes:
            self.cluster.spawn(node)

    def _kill(self, nodes: Collection[int]) -> None:
        self._check_alive()
        self._down |= set(nodes)
        self.cluster.kill(nodes)

    def _signal(self, nodes: Collection[int], number: signal.Signals) -> None:
        for node in nodes:
            self.cluster.processes[node].send_signal(number)


def _is_drained(status: Status) -> bool:
    return not status["mempool"]["transactions"]

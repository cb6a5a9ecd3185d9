"""Changes the validators of a chain of real processes under load, and kills nodes at each stage.

After each change, every validator must vote in a new block, and every leaver must stop by itself.
The seed fixes the changes, the stages and the victims. Kinds and stages come in shuffled rounds.
"""

import signal
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Sequence
from pathlib import Path
from random import Random
from typing import NamedTuple

import trio

from bbext_chain.core.committee import Committee
from bbext_chain.ledger.block import OK
from bbext_chain.ledger.card import Card
from bbext_chain.ledger.motions import Approve, Motion, Propose
from bbext_client.home import read_document
from bbext_lab.chaos import ambush
from bbext_lab.chaos.load import Promises
from bbext_lab.chaos.plan import rounds
from bbext_lab.chaos.trial import POLL_SECONDS, STALL_SECONDS, Trial
from bbext_lab.chaos.verdict import judge
from bbext_node.address import Address
from bbext_node.errors import NodeError
from bbext_node.home.config import NodeConfig
from bbext_node.home.folder import CONFIG
from bbext_tools.audit import Audit
from bbext_tools.ceremony import enrolment, joining, voting
from bbext_tools.cluster import LOG, Cluster, free_base_port
from bbext_tools.dealer import Plan, create_chain

KINDS = ("replace", "replace-dead", "grow", "shrink", "replace-all", "move", "renew")
VICTIMS = ("one", "over t", "newcomers", "leavers", "all")

_ONLY_IN = {
    "newcomers": ("replace", "replace-dead", "grow", "replace-all"),
    "leavers": ("replace", "shrink", "replace-all"),
}
_AFTER_LEAVERS = ambush.STAGES[-1]
_HOST = "127.0.0.1"
_GROWTH = 3
_PAUSE_SECONDS = 1.0
"""Between requests to one node. Every newcomer fetches all that the load has written."""
_DELAYS = (0.0, 0.0, 0.01, 0.05)
"""After the commit, so that the node has or has not answered it."""


class Changed(NamedTuple):
    kinds: Counter[str]
    kills: Counter[str]
    """By stage."""
    acknowledged: int
    chain: Audit


def run_changes(
    home: Path, *, count: int, nodes: int, engine: str, seed: int, say: Callable[[str], None]
) -> Changed:
    """Make a chain in `home` and put it through `count` changes. Raises `NodeError` if it fails."""
    create_chain(home, Plan(nodes=nodes, engine=engine, base_port=free_base_port(2 * nodes)))
    trial = _Changes(home, count, seed)
    promises = trial.perform(trial.run, say)
    chain = judge({node: trial.cluster.folder(node) for node in trial.members}, promises)
    trial.check_blame()
    return Changed(trial.kinds, trial.kills, len(promises.acknowledged), chain)


class _Changes(Trial):
    def __init__(self, home: Path, count: int, seed: int) -> None:
        super().__init__(Cluster(home, lambda _, folder: ambush.ambushed_command(folder)), seed)
        self.members = list(self.cluster.nodes)
        """The nodes that are validators, in the chain's order."""
        self.kinds: Counter[str] = Counter()
        self.kills: Counter[str] = Counter()
        self._count, self._fewest = count, len(self.members)
        self._random = Random(f"changes {seed}")
        self._stage = ""
        self._victims: set[int] = set()
        self._leavers: set[int] = set()
        self._nursery: trio.Nursery

    async def run(self, say: Callable[[str], None]) -> Promises:
        kinds, stages, victims = (rounds(n, self._random) for n in (KINDS, ambush.STAGES, VICTIMS))
        async with self.loading() as self._nursery:
            self._begin(self.members)
            await self.progress(self.members)
            for number in range(1, self._count + 1):
                kind = next(kind for kind in kinds if self._is_possible(kind))
                self._stage = next(stages)
                whom = next(whom for whom in victims if self._can_die(whom, kind))
                what, began = f"{kind}, killing {whom} when {self._stage}", trio.current_time()
                try:
                    await self._change(number, kind, whom)
                    height = await self.progress(self.members)
                except NodeError as error:
                    raise NodeError(f"at change {number}, {what}: {error}") from None
                self.kinds[kind] += 1
                took = trio.current_time() - began
                voters = len(self.members)
                say(f"{number}/{self._count} {what}: {voters} vote at {height} after {took:.1f} s")
            await self.settle(self.members)
        return self.load.promises

    def check_blame(self) -> None:
        for node, accused, fault in self.accusations(self.cluster.nodes):
            raise NodeError(f"the log of node{node} reports honest {accused} as faulty: {fault}")

    def on_end(self, node: int, status: int) -> None:
        if node in self._victims and status == -signal.SIGKILL:
            self._victims.remove(node)
            self.kills[self._stage] += 1
            self.start([node])
        elif node in self._leavers and status == 0:
            self.down.add(node)
        else:
            super().on_end(node, status)

    def _is_possible(self, kind: str) -> bool:
        spare = len(self.members) - self._fewest
        limits = {"grow": spare < _GROWTH, "shrink": spare > 0, "replace-all": spare == 0}
        return limits.get(kind, True)

    def _can_die(self, whom: str, kind: str) -> bool:
        gone = whom == "leavers" and self._stage == _AFTER_LEAVERS
        return kind in _ONLY_IN.get(whom, KINDS) and not gone

    async def _change(self, number: int, kind: str, whom: str) -> None:
        random, old = self._random, self.members
        spare, room = len(old) - self._fewest, self._fewest + _GROWTH - len(old)
        adds, removes = {
            "grow": (random.choice((1, room)), 0),
            "shrink": (0, random.choice((1, spare, spare, spare))),
            "replace": (1, 1),
            "replace-dead": (1, 1),
            "replace-all": (len(old), len(old)),
        }.get(kind, (0, 0))
        leavers = random.sample(old, removes)
        newcomers = [await self._enrol() for _ in range(adds)]
        movers = [random.choice(old)] if kind == "move" else []
        cards = [self._card(node) for node in newcomers] + [self._new_card(node) for node in movers]
        dead = leavers if kind == "replace-dead" else []
        self.kill(dead)
        self._begin(newcomers)
        running = [node for node in (*old, *newcomers) if node not in dead]
        self._lay_ambush(number, whom, running, newcomers, set(leavers).difference(dead))
        self._leavers = set(leavers)

        voters = [node for node in old if node not in dead]
        first, *others = random.sample(voters, Committee.of(len(old)).quorum)
        remove = tuple(map(old.index, leavers))
        proposal = await self._cast(first, Propose(number - 1, tuple(cards), remove))
        for node in others:
            await self._cast(node, Approve(proposal))
        new = [node for node in running if node not in leavers]
        await self._wait("the change", lambda: self._has_changed(new, number))
        # What a dead leaver had accepted is on its disk alone, and it hands that in on its return.
        self.start(dead)
        await self._wait("the leavers' end", lambda: self._are_done(leavers))
        for node, card in zip(movers, cards, strict=False):
            self._move(node, card)

    def _lay_ambush(
        self,
        number: int,
        whom: str,
        running: Sequence[int],
        newcomers: Collection[int],
        leavers: Collection[int],
    ) -> None:
        random, t = self._random, Committee.of(len(self.members)).t
        if self._stage == _AFTER_LEAVERS:
            running = [node for node in running if node not in leavers]
        chosen = {"over t": random.sample(running, t + 1), "all": running}
        victims = {**chosen, "newcomers": newcomers, "leavers": leavers}.get(whom)
        self._victims = set(victims or [random.choice(running)])
        for node in sorted(self._victims):
            ambush.lay(self.cluster.folder(node), number, self._stage, random.choice(_DELAYS))

    async def _has_changed(self, nodes: Collection[int], number: int) -> bool:
        """If so, takes the validators' order from the chain."""
        for node in nodes:
            state = await self.load.ask(node, "/v1/validators")
            status = await self.load.status(node)
            if not (state and status and state["number"] == number):
                return False
            if status["height"] < state["start"]:
                return False
            keys = [member["key"] for member in state["validators"]]
        owners = {enrolment.signing_key(self.cluster.folder(n)).public.hex(): n for n in nodes}
        if set(keys) != owners.keys():
            raise NodeError("the validators are not those that were approved")
        self.members = [owners[key] for key in keys]
        return True

    async def _are_done(self, leavers: Collection[int]) -> bool:
        """A leaver may stop before its ambush does it."""
        if not self.down.issuperset(leavers) or self._victims.difference(leavers):
            return False
        for node in leavers:
            if "has been removed" not in (self.cluster.folder(node) / LOG).read_text():
                raise NodeError(f"node{node} has stopped without saying why")
            await self.load.divert(node)
        return True

    async def _cast(self, voter: int, motion: Motion) -> bytes:
        key = enrolment.signing_key(self.cluster.folder(voter))
        tx = voting.signed(key, self.cluster.genesis.chain_id, motion)

        async def is_committed() -> bool:
            # The last approval may be the last thing that a leaver ever answers.
            for node in (voter, *(n for n in self.cluster.processes if n not in self.down)):
                answer = await self.load.ask(node, "/v1/transactions?wait=2", tx.raw)
                if answer and "code" in answer:
                    if answer["code"] != OK:
                        raise NodeError(f"the vote of node{voter} has failed: {answer['code']}")
                    return True
            return False

        await self._wait("the commit of a vote", is_committed)
        return tx.id

    async def _wait(self, goal: str, reached: Callable[[], Awaitable[bool]]) -> None:
        deadline = trio.current_time() + STALL_SECONDS
        while not await reached():
            self.check_alive()
            if trio.current_time() > deadline:
                raise NodeError(f"the chain has stalled: {STALL_SECONDS} s without {goal}")
            await trio.sleep(POLL_SECONDS)

    def _begin(self, nodes: Collection[int]) -> None:
        self.start(nodes)
        for node in nodes:
            self._nursery.start_soon(self.load.run, node, _PAUSE_SECONDS)

    async def _enrol(self) -> int:
        folder = self.cluster.folder(len(self.cluster.nodes))
        enrolment.enrol(folder, _HOST, self._free_port())
        url = self.cluster.url(self.members[0])
        _, cautions = await trio.to_thread.run_sync(joining.join, folder, self.cluster.home, url)
        if cautions:
            raise NodeError(f"a newcomer cannot join: {cautions[0]}")
        return self.cluster.add()

    def _card(self, node: int) -> Card:
        return read_document(self.cluster.folder(node) / enrolment.CARD, Card.parse)

    def _new_card(self, node: int) -> Card:
        return enrolment.enrol(self.cluster.folder(node), _HOST, self._free_port())

    def _move(self, node: int, card: Card) -> None:
        """As its operator would, once the chain has the new card."""
        self.kill([node])
        path = self.cluster.folder(node) / CONFIG
        config = self.cluster.configs[node] = read_document(path, NodeConfig.parse)
        config.peers.listen, config.api.listen = card.address, card.api.partition("//")[2]
        config.api.urls = [card.api]
        path.write_bytes(config.to_toml())
        self.start([node])

    def _free_port(self) -> int:
        """Nor one of a node that is down or gone, since others may still dial it."""
        taken = {Address.parse(config.peers.listen).port for config in self.cluster.configs}
        while True:
            port = free_base_port(2)
            if taken.isdisjoint(range(port - 1, port + 2)):
                return port

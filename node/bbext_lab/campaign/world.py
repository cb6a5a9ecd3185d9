"""The nodes of a schedule, with the operators who restart them and the clients who write."""

import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from random import Random

import msgspec
import trio
import trio.testing

from bbext_chain.crypto.signing import KEY_BYTES, SigningKey
from bbext_chain.ledger.execution import Executed
from bbext_chain.ledger.transaction import NONCE_BYTES, Kind, Rejected, Transaction
from bbext_client.home import CLIENT_KEY, VALIDATORS, read_key
from bbext_lab.campaign import mishaps
from bbext_lab.campaign.promises import Promises, Stopwatch
from bbext_lab.campaign.setting import KIB, Setting, weighted
from bbext_lab.campaign.shortcuts import give_empty_database
from bbext_lab.chaos.load import signed_write
from bbext_lab.memory import Network
from bbext_node import tuning
from bbext_node.errors import OutdatedJournal, first_cause
from bbext_node.home.folder import DATA, JOURNAL
from bbext_node.node import Node
from bbext_node.wakeup import Wakeup

_VALUE_BYTES = {10: 12, 2 * KIB: 2, 6 * KIB: 5, 20 * KIB: 1, 140 * KIB: 0.4}
"""Inline, alone or together; with a certificate; sent as a large frame; and relayed."""
_SPELL_TURNS = 400
"""The work that a long spell may cause before the rest of it is skipped."""
_COPIES_SENT = 4
"""The most bytes that one byte of a batch costs for each peer, which is in the mode `eager`."""


class Meter(trio.abc.Instrument):
    """Counts the turns of the event loop: a measure of work that is the same in every replay."""

    turns = 0

    def before_io_wait(self, timeout: float) -> None:
        self.turns += 1


class World:
    """`fail` ends the schedule with a breach. `trace` gets a line for each thing that happens."""

    def __init__(
        self,
        net: Network,
        nursery: trio.Nursery,
        setting: Setting,
        random: Random,
        fail: Callable[[str], None],
        trace: Callable[[str], None],
    ) -> None:
        self.net, self.nursery, self.setting, self.random = net, nursery, setting, random
        self.fail, self.trace = fail, trace
        self.promises = Promises(net, fail)
        self.admin = read_key(net.home / CLIENT_KEY)
        self.writers = [SigningKey(random.randbytes(KEY_BYTES)) for _ in range(2)]
        """Keys that come to be granted and revoked. The admin may always write."""
        self.addresses = list(net.homes[0].config.peers.addresses)
        """What the operators put in `peers.addresses`. A node reads it when it starts."""
        self.changed = Wakeup()
        """Notified when a node has committed, started or stopped."""
        self.on_start: list[Callable[[int, Node], None]] = []
        self.was_away: set[int] = set()
        """The nodes that have ever been down or cut off."""
        self.faults_have_stopped = False
        self.meter = Meter()
        self.latency = weighted(random, {0.001: 1, 0.005: 2, 0.025: 2})
        self._down_until: defaultdict[int, float] = defaultdict(float)
        self._repairs: defaultdict[int, list[Callable[[], object]]] = defaultdict(list)
        """What is done to each node's folder before it next starts."""
        self._downtime_changed = Wakeup()
        self._clients: defaultdict[int, trio.Lock] = defaultdict(trio.Lock)
        net.faulty, net.on_start = set(setting.faulty), self._on_start
        net.latency, net.frames_per_turn = self.latency, weighted(random, {1: 1, 1000: 4})
        if "burst" in setting.events:
            for node in self.some(net.members):
                net.uplinks[node] = random.choice((500, 2000)) * KIB * setting.n
        slowest = min(net.uplinks[node] for node in net.members)
        # A window of bytes takes a block, for which a second is ample.
        per_byte = _COPIES_SENT * setting.n / slowest + 1 / tuning.WINDOW_BYTES
        self.stopwatch = Stopwatch(per_byte, fail)
        trio.lowlevel.add_instrument(self.meter)

    # Who is who.

    @property
    def honest(self) -> list[int]:
        """The honest nodes that have not ended their work, with any newcomers."""
        net = self.net
        return [n for n in net.members if n not in net.faulty and n not in net.removed]

    @property
    def validators(self) -> list[int]:
        """The nodes that make the chain's next block, in their order. A twin is left out."""
        keys = [home.key.public for home in self.net.homes]
        return [keys.index(key) for key in self.promises.validator_sets[-1].keys]

    def serving(self, nodes: Iterable[int]) -> list[int]:
        return [n for n in nodes if self.net.is_up(n) and self.net.nodes[n].chain.takes_writes]

    def some(self, nodes: Sequence[int]) -> list[int]:
        """Draw one of `nodes`, all of them, or any number."""
        count = self.random.choice((1, 1, len(nodes), self.random.randint(1, len(nodes) or 1)))
        return sorted(self.random.sample(nodes, min(count, len(nodes))))

    # Operators.

    def launch(self, node: int, delay: float = 0) -> None:
        """Start a new node after `delay`, and again whenever its downtime is over."""
        if self.random.random() < 0.95:
            give_empty_database(self.net.folder(node))
        if delay:
            self.keep_down([node], delay)
        self.nursery.start_soon(self._supervise, node)

    def keep_down(self, nodes: Iterable[int], seconds: float) -> None:
        """Cut the power of these nodes, even inside their own code, for at least `seconds`."""
        for node in nodes:
            self._down_until[node] = max(self._down_until[node], trio.current_time() + seconds)
            if node not in self.net.faulty:
                self.disturb([node])
            if self.net.is_running(node):
                self.trace(f"node {node} loses power for {seconds:g} s")
                self.net.cut_power(node)

    def bring_up(self, nodes: Iterable[int]) -> None:
        for node in nodes:
            self._down_until[node] = 0
        self._downtime_changed.notify()

    def wipe(self, node: int, seconds: float) -> None:
        self._repairs[node].append(partial(self._wipe, node))
        self.keep_down([node], seconds)

    def spoil_block(self, node: int, seconds: float) -> None:
        def spoil() -> None:
            heights = [header.height for header in self.promises.headers]
            folder, chain_id = self.net.folder(node), self.net.genesis.chain_id
            what = mishaps.spoil_old_block(folder, chain_id, heights, self.random)
            self.trace(f"node {node}'s disk has spoiled {what}")

        self.promises.spoiled.add(node)
        self._repairs[node].append(spoil)
        self.keep_down([node], seconds)

    def restore_journal(self, node: int, files: dict[str, bytes], seconds: float) -> None:
        """Stop a running node in good order, with its disk up to date, and put these back."""
        if not self.net.is_up(node):
            return
        self.trace(f"node {node} will get an old journal")
        self.net.disks.settle(self.net.folder(node))
        self._repairs[node].append(partial(mishaps.restore_journal, self.net.folder(node), files))
        self.keep_down([node], seconds)

    def remove_journals(self) -> None:
        """Stop all nodes, and start them without their journals."""
        for node in self.honest:
            self._repairs[node].append(partial(shutil.rmtree, self.net.folder(node) / JOURNAL))
        self.keep_down(self.honest, 1)
        self.net.forget_frames()

    def give_history(self, node: int, source: int) -> None:
        """Restart a node with a copy of another's validators.json."""
        history = (self.net.folder(source) / VALIDATORS).read_bytes()
        self._repairs[node].append(
            partial((self.net.folder(node) / VALIDATORS).write_bytes, history)
        )
        self.keep_down([node], 0)

    def disturb(self, away: Iterable[int] = ()) -> None:
        """Note that honest nodes suffer a fault, so that writes may be slow."""
        self.stopwatch.disturb()
        self.was_away.update(away)

    # Clients.

    def sign(self, kind: Kind, payload: bytes) -> Transaction:
        nonce = self.random.randbytes(NONCE_BYTES)
        return Transaction.sign(self.admin, self.net.genesis.chain_id, nonce, payload, kind)

    def new_write(self, key: SigningKey | None = None, size: int | None = None) -> Transaction:
        name = self.random.choice(("a/", "b/")) + str(self.random.randrange(20))
        size = size or weighted(self.random, _VALUE_BYTES)
        return signed_write(key or self.admin, self.net.genesis.chain_id, name, size, self.random)

    async def offer(self, node: int, transactions: list[Transaction], ordered: bool = True) -> bool:
        """Send one request to a node. Return whether the node has acknowledged it."""

        async def request(it: Node) -> None:
            await it.chain.admission.accept_in_turn(await it.chain.admission.check(transactions))

        async with self._clients[node]:
            for tx in transactions:
                self.promises.on_offer(tx)
            try:
                acknowledged = await self.net.call(node, request)
            except Rejected as rejection:
                self.trace(f"node {node} refuses a request: {rejection.code}")
                return False
            if acknowledged:
                self._note_acknowledged(node, transactions, ordered)
            return acknowledged

    async def offer_anywhere(self, transactions: list[Transaction], ordered: bool = True) -> bool:
        serving = self.serving(self.honest)
        return bool(serving) and await self.offer(
            self.random.choice(serving), transactions, ordered
        )

    # Time.

    async def until(self, condition: Callable[[], object], seconds: float) -> bool:
        """Wait for a condition that only a commit, a start or a stop can make true."""
        deadline = trio.current_time() + seconds
        while not condition():
            if trio.current_time() >= deadline:
                return False
            await self.changed.wait(deadline)
        return True

    async def blocks(self, count: int) -> None:
        """Wait for so many more blocks, or for a second if they do not come."""
        height = len(self.promises.headers) + count
        await self.until(lambda: len(self.promises.headers) >= height, 1)

    async def spell(self, seconds: float) -> None:
        """Let up to a day pass. If the nodes keep busy, all of them are suspended for the rest."""
        end, most_turns = trio.current_time() + seconds, self.meter.turns + _SPELL_TURNS
        step = 0.25
        while trio.current_time() < end and self.meter.turns < most_turns:
            await trio.sleep_until(min(trio.current_time() + step, end))
            step *= 1.3
        if (rest := end - trio.current_time()) > 0:
            self.trace(f"all nodes are suspended for {rest:.0f} s")
            self.disturb()
            clock = trio.lowlevel.current_clock()
            assert isinstance(clock, trio.testing.MockClock)
            clock.jump(rest)

    def _note_acknowledged(self, node: int, transactions: list[Transaction], ordered: bool) -> None:
        size = sum(len(tx.raw) for tx in transactions)
        self.trace(f"node {node} acknowledges {len(transactions)} transactions, {size} bytes")
        if node not in self.net.faulty:
            up = filter(self.net.is_up, self.honest)
            waiting = sum(self.net.nodes[other].chain.mempool.size for other in up)
            for tx in transactions:
                self.promises.on_acknowledged(node, tx, is_ordered=ordered)
                self.stopwatch.start(node, tx, waiting)

    async def _supervise(self, node: int) -> None:
        net = self.net
        while node not in net.removed and node not in net.failures:
            while trio.current_time() < self._down_until[node]:
                await self._downtime_changed.wait(self._down_until[node])
            self._prepare(node)
            try:
                await net.start(node)
            except Exception as error:
                net.failures[node] = first_cause(error)
            if self._is_to_restart(node):
                # The operator has come while the node was being started.
                net.cut_power(node)
            await net.stopped(node)
            self.trace(f"node {node} has {'left' if node in net.removed else 'stopped'}")
            if (
                isinstance(net.failures.get(node), OutdatedJournal)
                and node in self.setting.forgetful
            ):
                # Its process starts again by itself.
                del net.failures[node]
            if node in net.failures and node not in net.faulty:
                self.fail(f"node {node} failed: {net.failures[node]!r}")
            elif node in net.removed and node in net.faulty and "linger" in self.setting.tactics:
                self._forget_removal(node)
            self.changed.notify()

    def _forget_removal(self, node: int) -> None:
        """Have a retired key start again from genesis, once."""
        if (known := self.net.folder(node) / VALIDATORS).exists():
            known.unlink()
            self.net.removed.remove(node)
            self.net.deaf.add(node)
            self._wipe(node)

    def _wipe(self, node: int) -> None:
        self.trace(f"node {node} has lost its disk")
        shutil.rmtree(self.net.folder(node) / DATA, ignore_errors=True)
        self.promises.on_wipe(node)

    def _is_to_restart(self, node: int) -> bool:
        is_outdated = self.net.homes[node].config.peers.addresses != self.addresses
        return is_outdated or node in self._repairs or trio.current_time() < self._down_until[node]

    def _prepare(self, node: int) -> None:
        for repair in self._repairs.pop(node, ()):
            repair()
        home = self.net.homes[node]
        if home.config.peers.addresses != self.addresses:
            peers = msgspec.structs.replace(home.config.peers, addresses=list(self.addresses))
            config = msgspec.structs.replace(home.config, peers=peers)
            self.net.homes[node] = replace(home, config=config)

    def _on_start(self, index: int, node: Node) -> None:
        self.trace(f"node {index} starts at height {node.chain.tip.height}")
        if index in self.net.faulty:
            # An honest node gives way to its twin, and a faulty one need not.
            vars(node)["_check_journal"] = lambda *_: None
        node.chain.on_commit.append(partial(self._on_commit, index, node))
        if self.net.is_up(index):
            self.promises.observe(index, node)
        for listener in self.on_start:
            listener(index, node)
        self.changed.notify()

    def _on_commit(self, index: int, node: Node, block: Executed) -> None:
        # A node without power runs on for an instant, and nothing that it does then counts.
        if self.net.is_up(index):
            count, last = len(block.transactions), " (the last)" * bool(block.header.successors)
            self.trace(f"node {index} commits block {block.header.height}{last} of {count}")
            self.promises.observe(index, node)
            self.stopwatch.on_commit(index, block.transactions)
            self.changed.notify()

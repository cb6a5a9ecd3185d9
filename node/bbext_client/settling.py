"""The client of the commands, with which the last run's result stands.

A transaction cannot be called back. One that a stopped command has left with a node could commit
after the next command's, and undo it. So each is kept in the outbox until its result is known, and
a later write to the same key first sees it into a block. If the later write is the same one, it
takes the earlier one's place and result.

While the chain stands still, the later write goes to a node behind the earlier ones, as an honest
node commits in the order in which it accepted.
"""

from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import aclosing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import anyio

from bbext_chain.ledger.operations import Conditions
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Kind, Transaction
from bbext_client import files
from bbext_client.arguments import hex32
from bbext_client.blocking import Client, _call
from bbext_client.checks import Checker
from bbext_client.client import AsyncClient
from bbext_client.errors import ClientError, Failed, Pending, Refused, Unavailable
from bbext_client.failover import Nodes
from bbext_client.lookups import Lookups
from bbext_client.outbox import Left, Outbox, effect_of
from bbext_client.remote import Remote
from bbext_client.reports import Access
from bbext_client.transport_errors import TransportError
from bbext_client.uploads import Source, Uploader

_STALLED_SECONDS = 3.0
"""Several blocks' time on any links. An earlier write that takes longer is waiting for a quorum."""
_IN_FLIGHT_SECONDS = 300.0
"""No proxy or socket holds a request this long, so an older one that no node has is lost."""
_CLAIM_SECONDS = 24 * 3600.0
"""How long a committed write that could not succeed twice waits for its command to be run again."""
_LOOK_SECONDS = 2.0
"""The most that a command spends on asking what became of others' transactions."""
_NO_VERDICT = ("unauthorized", "bad-host", "wrong-chain", "too-large")
"""Refusals of this client, or by this node or its proxy. Another node may yet commit the write."""
_MOST_COMPARED = 100
"""Each key costs a request, so a write of more keys than this is simply made again."""


class _NotingChecker(Checker):
    """Keeps each transaction in the outbox from before a node can have it until its receipt.

    The one that is `awaited` stays longer, until the command has told its user.
    """

    def __init__(self, nodes: Nodes, outbox: Outbox) -> None:
        super().__init__(nodes)
        self.under_way: Counter[str] = Counter()
        self.awaited: str | None = None
        self.has_committed = False
        self._outbox = outbox

    async def post(self, remote: Remote, transaction: Transaction, wait: int) -> Receipt | None:
        id = transaction.id.hex()
        if not self.under_way[id] and effect_of(transaction).changes:
            self._outbox.add(transaction)
        self.under_way[id] += 1
        try:
            return self._seen(await super().post(remote, transaction, wait))
        except (Refused, TransportError) as error:
            if self.under_way[id] and not (isinstance(error, TransportError) and error.reached):
                self.under_way[id] -= 1
                if not self.under_way[id] and self._outbox.holds(id):
                    self._outbox.forget(id)
            raise

    async def receipt(self, remote: Remote, id: str, wait: int = 0) -> Receipt | None:
        return self._seen(await super().receipt(remote, id, wait))

    def _seen(self, receipt: Receipt | None) -> Receipt | None:
        if receipt and self.under_way[receipt.id]:
            self.has_committed = True
            if receipt.id != self.awaited:
                del self.under_way[receipt.id]
                self._outbox.forget(receipt.id)
        return receipt


class _Core(AsyncClient):
    _checker: _NotingChecker

    def __init__(self, home: Path, **options: Any) -> None:
        super().__init__(home, **options)
        self.outbox = Outbox(home, self.genesis.chain_id)
        self.committed: Receipt | None = None
        self._checker = _NotingChecker(self._nodes, self.outbox)
        self._lookups = Lookups(self._nodes, self._checker)

    async def send(self, transaction: Transaction) -> Receipt:
        effect = effect_of(transaction)
        earlier = self.outbox.before(effect.subjects)
        if not effect.changes:
            await self._settle(earlier)
            return await super().send(transaction)
        if earlier and (twin := self._twin(earlier[-1], transaction)):
            with suppress(Failed):
                receipt = await self._send_after(earlier[:-1], twin)
                if await self._stands(receipt, effect.written):
                    return receipt
        return await self._send_after(self.outbox.before(effect.subjects), transaction)

    async def store(
        self,
        key: str,
        file: files.File,
        conditions: Conditions,
        hash_only: bool,
        progress: files.Progress | None,
    ) -> Receipt:
        """As `put_file`, but the receipt may be that of an earlier run, and proves no record."""
        # What fails the conditions now may be that run's write of this very file.
        uploader = Uploader(self, self._spread(), probe=not self.outbox.before({("record", key)}))
        with files.reading(file) as opened:
            tx = await uploader.prepare(key, Source(opened, progress), conditions, hash_only)
        return await self.send(tx)

    async def settle(self, prefix: str = "") -> None:
        """See earlier runs' writes under `prefix` into a block, before the records are compared."""
        subjects = {s for left in self.outbox.left for s in left.effect.subjects}
        under = {
            (kind, key) for kind, key in subjects if kind == "record" and key.startswith(prefix)
        }
        await self._settle(self.outbox.before(under))

    async def settle_before(self, transaction: Transaction) -> None:
        await self._settle(self.outbox.before(effect_of(transaction).subjects))

    async def standing(self, public_key: str) -> Access | None:
        """What a key may do. It is unknown only on t + 1 nodes' word. None if that is not clear."""
        key = hex32(public_key, "a public key").hex()
        if self.outbox.before({("access", key)}):
            return None

        async def ask(remote: Remote) -> Access:
            await self._checker.catch_up(remote)
            return await self._checker.access(remote, key)

        def enough(answers: list[Access]) -> bool:
            return answers[-1]["known"] or len(answers) >= self._nodes.witnesses

        # Neither an old node's lack of this route nor an outage may hold up a revocation.
        with suppress(ClientError), anyio.move_on_after(self._nodes.timeout / 2):
            if enough(answers := await self._nodes.ask(ask, enough=enough)):
                return max(answers, key=lambda answer: answer["known"])
        return None

    async def finish(self) -> None:
        """Forget what the user has been told, and earlier runs' writes that can do no more."""
        self.release()
        if not self._checker.has_committed:
            return
        with anyio.move_on_after(_LOOK_SECONDS):
            for left in self.outbox.left:
                is_claimable = not left.effect.repeatable and left.age < _CLAIM_SECONDS
                if not is_claimable and await self._has_ended(left):
                    self.outbox.forget(left.id)

    def release(self) -> None:
        """Forget the awaited transaction, whose result is known."""
        if id := self._checker.awaited:
            self._checker.under_way.pop(id, None)
            self.outbox.forget(id)
        self._checker.awaited = self.committed = None

    @property
    def pending(self) -> str | None:
        id = self._checker.awaited
        return id if id and self._checker.under_way[id] and not self.committed else None

    def _twin(self, left: Left, transaction: Transaction) -> Transaction | None:
        """The earlier transaction, now this run's own, if it asks for the very same."""
        # To an application other than the record store, the same request twice may mean twice.
        is_state = transaction.kind != Kind.APPLICATION or self.genesis.app == "kv"
        twin = left.transaction() if is_state else None
        if twin and _request(twin) == _request(transaction) and self.outbox.take_over(left):
            self._checker.under_way[left.id] += 1
            return twin
        return None

    async def _stands(self, receipt: Receipt, keys: tuple[str, ...]) -> bool:
        """Whether a transaction is still the last to have changed what it did."""
        if not keys:
            # Another admin may have changed a grant since, and to repeat one does no harm.
            return (await self.transaction(receipt.id)).kind not in (Kind.GRANT, Kind.REVOKE)
        for key in keys[:_MOST_COMPARED]:
            async with aclosing(self.history(key)) as versions:
                if (newest := await anext(versions, None)) is None or newest.id != receipt.id:
                    return False
        return len(keys) <= _MOST_COMPARED

    async def _send_after(self, earlier: list[Left], transaction: Transaction) -> Receipt:
        id = transaction.id.hex()
        if self.committed:
            self.release()
        self._checker.awaited = id
        try:
            with suppress(Unavailable), anyio.move_on_after(self._stalled_seconds):
                await self._settle(earlier)
            if earlier := [left for left in earlier if left in self.outbox.left]:
                await self._queue(earlier, transaction)
                await self._settle(earlier)
            self.committed = await super().send(transaction)
        except Failed:
            self.release()
            raise
        except Unavailable as error:
            if self.pending:
                raise Pending(id, str(error), transaction) from None
            raise
        return self.committed

    @property
    def _stalled_seconds(self) -> float:
        return min(_STALLED_SECONDS, self._nodes.timeout / 2)

    async def _settle(self, earlier: list[Left]) -> None:
        """Raises `Unavailable` unless each has a result, or can get none."""
        for left in earlier:
            is_over = left.age > _IN_FLIGHT_SECONDS and await self._has_ended(left)
            if not is_over and (transaction := left.transaction()):
                try:
                    with suppress(Failed):
                        await super().send(transaction)
                except Refused as refusal:
                    if refusal.code in _NO_VERDICT:
                        raise
                except (Pending, Unavailable) as error:
                    raise Unavailable(
                        f"an earlier run's write must commit first: {error}"
                    ) from None
            self.outbox.forget(left.id)

    async def _queue(self, earlier: list[Left], transaction: Transaction) -> None:
        """Hand them all to one node, in order."""

        async def hand_over(remote: Remote) -> None:
            for each in filter(None, map(Left.transaction, earlier)):
                await self._checker.post(remote, each, 0)
            await self._checker.post(remote, transaction, 0)

        with suppress(Refused):
            await self._nodes.ask(hand_over)

    async def _has_ended(self, left: Left) -> bool:
        """Whether it is in a block, or is old and unknown to every validator."""
        denials = 0
        with anyio.move_on_after(_LOOK_SECONDS):
            for remote in self._nodes.remotes:
                try:
                    if await self._checker.receipt(remote, left.id):
                        return True
                except Refused as refusal:
                    denials += refusal.code == "not-found"
                except (TransportError, ClientError):
                    pass
        validators = len(self._nodes.directory.validator_history.newest.members)
        return left.age > _IN_FLIGHT_SECONDS and denials >= validators


class SettlingClient(Client):
    """Call `finish` once the user knows the results. Without that, they wait for the next run."""

    _core = _Core
    _client: _Core
    _was_noted = False

    send = _call(_Core.send)  # type: ignore[arg-type]
    store = _call(_Core.store)  # type: ignore[arg-type]
    settle = _call(_Core.settle)  # type: ignore[arg-type]
    standing = _call(_Core.standing)  # type: ignore[arg-type]
    finish = _call(_Core.finish)  # type: ignore[arg-type]

    def send_many(self, transactions: Iterable[Transaction]) -> Generator[Receipt]:
        def in_turn() -> Iterator[Transaction]:
            for transaction in transactions:
                if self._client.outbox.left:
                    self._run(partial(self._client.settle_before, transaction))
                yield transaction

        return super().send_many(in_turn())

    def forget(self, id: str) -> None:
        """The user has been told the result of a transaction that an earlier run may have left."""
        self._client.outbox.forget(id)

    def forget_upgrades(self) -> None:
        """The chain has reached the rules that an earlier run may have asked for."""
        for left in self._client.outbox.before({("rules", "")}):
            self.forget(left.id)

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._was_noted |= self._client.outbox.holds(self.pending or "")
            self._client.outbox.close()

    @property
    def pending(self) -> str | None:
        """The id of this run's write, if a node may have it and its result is not known."""
        return self._client.pending

    @property
    def can_go_on(self) -> bool:
        """Whether the same command would take up the pending write, and not make a second."""
        return self._was_noted and self.genesis.app == "kv"

    @property
    def committed(self) -> Receipt | None:
        return self._client.committed


def _request(transaction: Transaction) -> tuple[bytes, int, memoryview]:
    return transaction.signer, transaction.kind, transaction.payload_view

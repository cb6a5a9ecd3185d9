"""Reading records from nodes that may lag or lie."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import suppress
from functools import partial
from hashlib import sha256
from itertools import pairwise
from typing import NamedTuple, TypeVar

import anyio
import msgspec

from bbext_chain.core.wire import UNDECODABLE
from bbext_chain.ledger import operations
from bbext_chain.ledger.block import OK
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction
from bbext_chain.ledger.values import Manifest, Value
from bbext_client.checks import Checker
from bbext_client.delivery import patience_for
from bbext_client.errors import Refused
from bbext_client.exports import Records
from bbext_client.failover import Nodes
from bbext_client.remote import Remote
from bbext_client.transport_errors import Busy, TransportError

T = TypeVar("T")
Question = Callable[[Remote], Awaitable[T]]

_FETCHED_AT_ONCE_BYTES = 8 * MIB
_MOST_FETCHED_AT_ONCE = 8
_LAG_SECONDS = 0.2


class Written(NamedTuple):
    """What a committed transaction of the `kv` application did to one key."""

    receipt: Receipt
    signer: bytes
    value: Value


class _Page(msgspec.Struct):
    records: list[tuple[str, bytes | Manifest]]
    next: str | None


class Lookups:
    def __init__(self, nodes: Nodes, checker: Checker) -> None:
        self._nodes = nodes
        self._checker = checker

    async def read(self, question: Question[T]) -> T:
        return (await self._nodes.ask(self._current(question)))[0]

    async def page(self, question: Question[list[T]]) -> list[T]:
        """Like a refusal, an empty page is not taken from one node alone."""
        witnesses = self._nodes.witnesses
        pages = await self._nodes.ask(
            self._current(question), enough=lambda got: any(got) or len(got) >= witnesses
        )
        return max(pages, key=len)

    async def written(self, key: str, id: str | None = None) -> Written | None:
        """The write of the transaction `id`, or else the newest. It may be a deletion."""
        try:
            if id is None:
                return await self._newest(key)
            return await self.read(lambda remote: self._proved(remote, key, id))
        except Refused as refusal:
            if refusal.code != "not-found":
                raise
            return None

    async def content(self, key: str, value: bytes | Manifest) -> AsyncGenerator[bytes]:
        """In pieces. A document's last one comes only once the whole has matched its hash."""
        if not isinstance(value, Manifest):
            yield value
            return
        if not (ids := value.chunk_ids()):
            raise Refused("hash-only", value.undisclosed(key))
        at_once = min(_FETCHED_AT_ONCE_BYTES * len(ids) // value.size, _MOST_FETCHED_AT_ONCE) or 1
        digest, patience = sha256(), patience_for(_FETCHED_AT_ONCE_BYTES)
        for at in range(0, len(ids), at_once):
            chunks = await together(
                [
                    partial(self._of_the_past, partial(_chunk, id=id), patience)
                    for id in ids[at : at + at_once]
                ]
            )
            for chunk in chunks:
                digest.update(chunk)
            if at + at_once >= len(ids) and digest.digest() != value.sha256:
                raise Refused("bad-document", f"{key!r} lacks the hash that its signer stated")
            for chunk in chunks:
                yield chunk

    async def height(self, wanted: int | None) -> int:
        """`wanted` if the chain has reached it, or by default the newest."""
        await self.read(lambda _: anyio.lowlevel.checkpoint())
        newest = self._checker.height
        if wanted is not None and not 0 <= wanted <= newest:
            raise Refused("not-found", f"there is no block {wanted}: the newest is {newest}")
        return newest if wanted is None else wanted

    async def pages(self, prefix: str, height: int) -> AsyncGenerator[Records]:
        """The records as they were at `height`. Any node can go on where another has stopped."""
        start: str | None = prefix
        while start is not None:
            question = partial(_records, prefix=prefix, start=start, height=height)
            page = await self._of_the_past(question, patience_for(MIB))
            start = page.next
            yield page.records

    def _current(self, question: Question[T]) -> Question[T]:
        """`question`, put only to a node that has caught up."""

        async def ask(remote: Remote) -> T:
            await self._checker.catch_up(remote)
            answer = await question(remote)
            await self._checker.note_tip(remote)
            return answer

        return ask

    async def _of_the_past(self, question: Question[T], patience: float) -> T:
        """For what a certified block is known to hold, so that a node without it is behind."""

        async def ask(remote: Remote) -> T:
            try:
                return await question(remote)
            except Refused as refusal:
                if refusal.code != "not-found":
                    raise
                raise Busy(f"{remote.name} is behind: {refusal}", _LAG_SECONDS) from None

        return (await self._nodes.ask(ask, patience=patience))[0]

    async def _proved(self, remote: Remote, key: str, id: str) -> Written:
        receipt = await self._checker.receipt(remote, id)
        if receipt is not None and receipt.code == OK:
            tx = await self._checker.transaction(remote, id)
            if tx.kind == Kind.APPLICATION:
                writes = dict(operations.decode(tx.payload_view).writes)
                if key in writes:
                    value = writes[key]
                    whole = value if value is None or isinstance(value, Manifest) else bytes(value)
                    return Written(receipt, tx.signer, whole)
        raise Refused("not-found", f"transaction {id} has not written the key {key!r}")

    async def _newest(self, key: str) -> Written | None:
        """The latest of the proved writes that enough nodes name for one of them to be honest."""
        proved: dict[str, Written] = {}

        async def newest(remote: Remote) -> None:
            await self._checker.catch_up(remote)
            for version in await self._checker.versions(remote, key, None, 1):
                if version.id not in proved:
                    try:
                        proved[version.id] = await self._proved(remote, key, version.id)
                    except Refused as error:
                        raise TransportError(
                            f"{remote.name} cannot prove its answer: {error}"
                        ) from None

        await self._nodes.ask(newest, enough=lambda got: len(got) >= self._nodes.witnesses)
        return max(proved.values(), key=lambda w: (w.receipt.height, w.receipt.index), default=None)


async def _chunk(remote: Remote, id: bytes) -> bytes:
    raw = await remote.fetch(f"/v1/transactions/{id.hex()}/raw")
    with suppress(Rejected):
        if (tx := Transaction(raw)).id == id and (
            found := operations.decode(tx.payload_view).chunk
        ):
            return bytes(found[1])
    raise TransportError(
        f"{remote.name} sent a false answer: these are not the bytes of chunk {id.hex()}"
    )


async def _records(remote: Remote, prefix: str, start: str, height: int) -> _Page:
    data = await remote.fetch("/v1/records", prefix=prefix, start=start, height=height)
    with remote.checking():
        try:
            page = msgspec.msgpack.decode(data, type=_Page)
        except UNDECODABLE:
            raise ValueError("the page of records is malformed") from None
        keys = [key for key, _ in page.records]
        if keys and not (keys[0] >= start and keys[-1].startswith(prefix)):
            raise ValueError("a key is outside the range")
        if page.next is not None:
            keys = [*(keys or [start]), page.next]
        if any(first >= second for first, second in pairwise(keys)):
            raise ValueError("the page is out of order")
    return page


async def together(jobs: list[Callable[[], Awaitable[T]]]) -> list[T]:
    """Run at once, and raise the first error by itself."""
    results: dict[int, T] = {}

    async def run(index: int) -> None:
        results[index] = await jobs[index]()

    try:
        async with anyio.create_task_group() as tasks:
            for index in range(len(jobs)):
                tasks.start_soon(run, index)
    except* Exception as errors:
        raise errors.exceptions[0] from None
    return [results[index] for index in range(len(jobs))]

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
from bbext_client import arguments
from bbext_client.answers import Version
from bbext_client.checks import PAGE, Checker
from bbext_client.delivery import patience_for
from bbext_client.errors import Refused
from bbext_client.exports import Records
from bbext_client.failover import Nodes
from bbext_client.remote import Remote
from bbext_client.transport_errors import Busy, Outdated, TransportError

T = TypeVar("T")
Question = Callable[[Remote], Awaitable[T]]

_FETCHED_AT_ONCE_BYTES = 8 * MIB
_MOST_FETCHED_AT_ONCE = 8
_LAG_SECONDS = 0.2
_REMEMBERED, _REMEMBERED_BYTES = 64, 16 * MIB
"""Of transactions with many writes: one for each read under way, or the largest, and to spare."""
_WRITE_BYTES = 200
"""What a decoded write takes in memory beyond its bytes."""
_OLD_PAGE_KEYS = 20
"""Each costs two requests, and a page must take well under a timeout across the world."""


class Written(NamedTuple):
    """What a committed transaction of the `kv` application did to one key."""

    receipt: Receipt
    signer: bytes
    value: Value


class _Applied(NamedTuple):
    """A transaction that is proved to have made these writes. `size` is its weight in memory."""

    receipt: Receipt
    signer: bytes
    writes: dict[str, Value]
    size: int


class _Page(msgspec.Struct):
    records: list[tuple[str, bytes | Manifest]]
    next: str | None


class Lookups:
    def __init__(self, nodes: Nodes, checker: Checker) -> None:
        self._nodes = nodes
        self._checker = checker
        self._remembered: dict[str, _Applied] = {}

    async def read(self, question: Question[T]) -> T:
        return (await self._nodes.read(self._current(question)))[0]

    async def page(self, question: Question[list[T]]) -> list[T]:
        """Like a refusal, an empty page is not taken from one node alone."""
        witnesses = self._nodes.witnesses
        pages = await self._nodes.read(
            self._current(question), enough=lambda got: any(got) or len(got) >= witnesses
        )
        return max(pages, key=len)

    async def keys(self, prefix: str, after: str, limit: int) -> list[str]:
        keys: list[str] = []
        while size := min(limit - len(keys), PAGE):
            start = keys[-1] if keys else after
            page = await self.page(
                partial(self._checker.keys, prefix=prefix, after=start, limit=size)
            )
            keys += page
            if len(page) < size:
                break
        return keys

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
        wanted = None if wanted is None else arguments.whole(wanted, "a height")
        await self.read(lambda _: anyio.lowlevel.checkpoint())
        newest = self._checker.height
        if wanted is not None and not 0 <= wanted <= newest:
            raise Refused("not-found", f"there is no block {wanted}: the newest is {newest}")
        return newest if wanted is None else wanted

    async def pages(self, prefix: str, height: int) -> AsyncGenerator[Records]:
        """The records as they were at `height`. Any node can go on where another has stopped."""
        start: str | None = prefix
        while start is not None:
            question = partial(self._records, prefix=prefix, start=start, height=height)
            page = await self._of_the_past(question, patience_for(MIB))
            start = page.next
            yield page.records

    def _current(self, question: Question[T]) -> Question[T]:
        """`question`, put only to a node that has caught up."""
        since = self._checker.now()

        async def ask(remote: Remote) -> T:
            await self._checker.catch_up(remote, since)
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

        return (await self._nodes.read(ask, patience=patience))[0]

    async def _records(self, remote: Remote, prefix: str, start: str, height: int) -> _Page:
        with suppress(Outdated):
            return await _records(remote, prefix, start, height)
        # A node of the first release has no such route. It deletes no key, so this is the same.
        await self._checker.catch_up(remote)
        after = "" if start == prefix else start.removesuffix("\0")
        keys = await self._checker.keys(remote, prefix, after, _OLD_PAGE_KEYS)
        records: list[tuple[str, bytes | Manifest]] = []
        room = MIB
        for key in keys:
            if version := await self._version_at(remote, key, height):
                value = await remote.fetch("/v1/value", key=key, serial=version.serial)
                records.append((key, value))
                if (room := room - len(value)) < 0:
                    return _Page(records, key + "\0")
        return _Page(records, keys[-1] + "\0" if len(keys) == _OLD_PAGE_KEYS else None)

    async def _version_at(self, remote: Remote, key: str, height: int) -> Version | None:
        page = await self._checker.versions(remote, key, None, 1)
        while page and page[-1].height > height:
            page = await self._checker.versions(remote, key, page[-1].serial, PAGE)
            page = [version for version in page if version.height <= height][:1] or page
        return page[0] if page else None

    async def _proved(self, remote: Remote, key: str, id: str) -> Written:
        applied = self._remembered.get(id) or await self._applied(remote, id)
        if applied is None or key not in applied.writes:
            raise Refused("not-found", f"transaction {id} has not written the key {key!r}")
        value = applied.writes[key]
        whole = value if value is None or isinstance(value, Manifest) else bytes(value)
        return Written(applied.receipt, applied.signer, whole)

    async def _applied(self, remote: Remote, id: str) -> _Applied | None:
        receipt = await self._checker.receipt(remote, id)
        if receipt is None or receipt.code != OK:
            return None
        tx = await self._checker.transaction(remote, id)
        if tx.kind != Kind.APPLICATION:
            return None
        writes = dict(operations.decode(tx.payload_view).writes)
        applied = _Applied(receipt, tx.signer, writes, len(tx.raw) + _WRITE_BYTES * len(writes))
        if len(writes) > 1:
            # Otherwise, to read each of its keys would fetch all the others again.
            self._remember(id, applied)
        return applied

    def _remember(self, id: str, applied: _Applied) -> None:
        kept = self._remembered
        kept[id] = applied
        while len(kept) > _REMEMBERED or sum(a.size for a in kept.values()) > _REMEMBERED_BYTES:
            del kept[next(iter(kept))]

    async def _newest(self, key: str) -> Written | None:
        """The latest of the proved writes that enough nodes name for one of them to be honest."""
        proved: dict[str, Written] = {}
        since = self._checker.now()

        async def newest(remote: Remote) -> None:
            await self._checker.catch_up(remote, since)
            for version in await self._checker.versions(remote, key, None, 1):
                if version.id not in proved:
                    try:
                        proved[version.id] = await self._proved(remote, key, version.id)
                    except Refused as error:
                        raise TransportError(
                            f"{remote.name} cannot prove its answer: {error}"
                        ) from None

        await self._nodes.read(newest, enough=lambda got: len(got) >= self._nodes.witnesses)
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

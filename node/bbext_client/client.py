"""The client, on trio or asyncio."""

import os
import sys
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Iterator
from contextlib import AbstractAsyncContextManager, aclosing, contextmanager, suppress
from numbers import Real
from typing import Self, TypeVar

import anyio

from bbext_chain.core.limits import Backoff
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.rights import Terms
from bbext_chain.ledger.transaction import NONCE_BYTES, Kind, Rejected, Transaction
from bbext_chain.ledger.values import Manifest, Value, describe
from bbext_client import arguments, files, stream
from bbext_client.answers import Block, Record, Result, Version
from bbext_client.arguments import hex32
from bbext_client.checks import PAGE, Checker
from bbext_client.delivery import (
    LONG_POLL_SECONDS,
    PAUSE_SECONDS,
    Delivery,
    patience_for,
)
from bbext_client.directory import Directory
from bbext_client.errors import ClientError, Pending, Refused, Unavailable
from bbext_client.export_file import Exported, write_export
from bbext_client.exports import format_named
from bbext_client.failover import Nodes
from bbext_client.files import File, Progress, StrPath
from bbext_client.folders import Copied, Folders
from bbext_client.home import CLIENT_KEY
from bbext_client.lookups import Lookups
from bbext_client.payloads import (
    Versions,
    Writes,
    conditions_of,
    operations_of,
    payload_of,
    versions_of,
)
from bbext_client.pipeline import Pipeline
from bbext_client.queues import Queues
from bbext_client.remote import Remote
from bbext_client.reports import Access, Status, Validators
from bbext_client.settings import read_genesis
from bbext_client.spread import Spread
from bbext_client.uploads import Source, Uploader

T = TypeVar("T")

TIMEOUT_SECONDS = 30.0

_LONGEST_PAUSE_SECONDS = 4.0
"""Between the looks of a `wait` in a crowd. A thousand looks take about half as long."""


class AsyncClient:
    """Talks to the chain whose `genesis.json` and `client.toml` are in `home`.

    `home` defaults to `$BBEXT_HOME`, else `./.bbext`. With `node`, an index or a URL, no other node
    is used. `key` is a key file, by default `client.key` in `home`; reading needs one only
    where a node asks. `timeout` bounds each exchange with the chain, retries included.

    Any number of calls may be made at once. They wait in a queue, and commit in any order.
    """

    def __init__(
        self,
        home: StrPath | None = None,
        *,
        node: int | str | None = None,
        key: StrPath | None = None,
        timeout: float = TIMEOUT_SECONDS,
    ) -> None:
        folder = arguments.path(home or os.environ.get("BBEXT_HOME") or ".bbext", "home")
        key_file = arguments.path(key or folder / CLIENT_KEY, "the key file")
        if not (isinstance(timeout, float | Real) and 0 < (timeout := float(timeout)) < 1e9):
            raise ClientError(f"the timeout must be a positive number of seconds, not {timeout!r}")
        if not isinstance(node, str | None):
            node = arguments.whole(node, "a node that is not a URL")
        try:
            self.genesis = read_genesis(folder)
            directory = Directory(folder, self.genesis, node, key_file)
        except (ValueError, OSError) as error:
            raise ClientError(str(error)) from None
        self._nodes = Nodes(directory, timeout)
        self._checker = Checker(self._nodes)
        self._lookups = Lookups(self._nodes, self._checker)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        """End all calls. A write that a node may hold raises `Pending`."""
        with anyio.CancelScope(shield=True):
            await self._nodes.directory.aclose()

    @property
    def public_key(self) -> str:
        return self._key.public.hex()

    def sign(self, payload: bytes, nonce: bytes | None = None) -> Transaction:
        """A transaction for the application. The same 16-byte `nonce` gives the same one again."""
        return self._sign(arguments.binary(payload, "a payload"), Kind.APPLICATION, nonce)

    def sign_writes(
        self,
        writes: Writes,
        nonce: bytes | None = None,
        *,
        delete: Iterable[str] = (),
        if_versions: Versions | None = None,
    ) -> Transaction:
        """The transaction that `put_many` would send."""
        return self.sign(
            payload_of(operations_of(writes, delete, if_versions), self.genesis), nonce
        )

    async def send(self, transaction: Transaction) -> Receipt:
        """Commit a signed transaction. However often it is sent, it runs once."""
        arguments.instance(transaction, Transaction, "the transaction")
        delivery, queue = Delivery(self._checker, transaction), self._queues.writes
        async with queue.timed_place(self._nodes.timeout, delivery.size) as deadline:
            return await delivery.commit(self._nodes, patience_for(queue.bytes), deadline)

    async def send_many(self, transactions: Iterable[Transaction]) -> AsyncGenerator[Receipt]:
        """Commit signed transactions in order, several at a time, and yield each one's receipt.

        An error is about the first that has no receipt yet. Some after it may still commit.
        """
        pipeline = self._pipeline(transactions)
        while pipeline.refill():
            if receipt := await pipeline.step():
                yield receipt

    async def submit(self, payload: bytes) -> Receipt:
        """Sign a payload in the application's own format, and commit it."""
        return await self.send(self.sign(payload))

    async def put(
        self,
        key: str,
        value: bytes | str,
        *,
        if_version: str | None = None,
        if_absent: bool = False,
    ) -> Receipt:
        """Commit one record. Text is stored as UTF-8. A false condition raises `Conflict`."""
        versions = versions_of(key, if_version, if_absent)
        return await self.put_many([(key, value)], if_versions=versions)

    async def put_many(
        self, writes: Writes, *, delete: Iterable[str] = (), if_versions: Versions | None = None
    ) -> Receipt:
        """Commit writes and deletions in one transaction: all of them, in order, or none.

        `if_versions` gives, for any keys, the id of their last write, or None for "absent".
        """
        return await self.send(self.sign_writes(writes, delete=delete, if_versions=if_versions))

    async def delete(self, key: str, *, if_version: str | None = None) -> Receipt:
        """Remove a key from `get`, `keys` and `export`. Its versions stay in its history."""
        versions = versions_of(key, if_version, if_absent=False)
        return await self.put_many((), delete=[key], if_versions=versions)

    async def put_file(
        self,
        key: str,
        file: File,
        *,
        if_version: str | None = None,
        if_absent: bool = False,
        hash_only: bool = False,
        progress: Progress | None = None,
    ) -> Receipt:
        """Commit a file of any size, by its path or open. The receipt proves that very file.

        If it is interrupted, call it again. With `hash_only`, only the SHA-256 leaves this process.
        """
        conditions = conditions_of(versions_of(key, if_version, if_absent))
        async with self._place_for_files(progress):
            uploader = Uploader(self, self._spread())
            with files.reading(arguments.file(file, "read")) as opened:
                tx = await uploader.prepare(key, Source(opened, progress), conditions, hash_only)
            return (await self.send(tx)).with_record(self.genesis, tx)

    async def put_folder(
        self,
        prefix: str,
        folder: StrPath,
        *,
        if_absent: bool = False,
        hash_only: bool = False,
        progress: Progress | None = None,
    ) -> Copied:
        """Commit each file under `prefix`, a slash and its path, unless it is stored already."""
        folders, top = self._folders(prefix), arguments.path(folder, "the folder")
        async with self._place_for_files(progress):
            return await folders.put(top, self._spread, if_absent, hash_only, progress)

    async def grant(
        self,
        public_key: str,
        *,
        prefixes: Iterable[str] = (),
        read_only: bool = False,
        admin: bool = False,
    ) -> Receipt:
        """As an admin, let a key read and write. This replaces the key's earlier grant.

        With `prefixes`, it writes only keys that start with one. `admin` also makes it an admin.
        """
        limits = tuple(arguments.texts(prefixes, "the prefixes"))
        try:
            with _refusing():
                terms = Terms(limits, bool(read_only), bool(admin)).encode()
        except UnicodeError:
            raise Refused("bad-payload", "a prefix is not UTF-8 text") from None
        return await self.send(self._sign(hex32(public_key, "a public key") + terms, Kind.GRANT))

    async def revoke(self, public_key: str) -> Receipt:
        """As an admin, stop a key from reading and writing. An admin stays one."""
        return await self.send(self._sign(hex32(public_key, "a public key"), Kind.REVOKE))

    async def access(self, public_key: str | None = None) -> Access:
        """What a key may do, on one node's word. By default it is this client's own."""
        key = self.public_key if public_key is None else hex32(public_key, "a public key").hex()
        return await self._read(lambda remote: self._checker.access(remote, key))

    async def wait(self, id: str) -> Receipt:
        """A transaction's receipt, whatever its result, once it is in a block."""
        id, queue = hex32(id, "a transaction id").hex(), self._queues.waits
        deadline = anyio.current_time() + self._nodes.timeout
        if not queue.is_full:
            async with queue.place():
                return await self._watch(id)
        pauses = Backoff(PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
        # Those ahead may wait for what never comes, so this one looks instead of queueing.
        while True:
            with suppress(Pending):
                if receipt := await self.receipt(id):
                    return receipt
            if (left := deadline - anyio.current_time()) <= 0:
                raise Pending(id, f"no block holds it after {self._nodes.timeout:g} s")
            await anyio.sleep(min(pauses.next(), left))

    async def _watch(self, id: str) -> Receipt:
        asked = False

        async def watch(remote: Remote) -> Receipt:
            nonlocal asked
            await self._checker.require_chain(remote)
            asked = True
            while True:
                with suppress(Refused):
                    if receipt := await self._checker.receipt(remote, id, LONG_POLL_SECONDS):
                        return receipt
                await anyio.sleep(PAUSE_SECONDS)

        try:
            return (await self._nodes.ask(watch, insist=lambda: asked))[0]
        except Unavailable as error:
            if asked:
                raise Pending(id, str(error)) from None
            raise

    async def receipt(self, id: str) -> Receipt | None:
        """Like `wait`, but at once: `Pending` if a node holds the transaction, else None."""
        id, since = hex32(id, "a transaction id").hex(), self._checker.now()

        async def look(remote: Remote) -> Receipt | Remote | None:
            await self._checker.catch_up(remote, since)
            try:
                return await self._checker.receipt(remote, id) or remote
            except Refused as refusal:
                if refusal.code != "not-found":
                    raise
                return None

        answers = await self._nodes.read(look, enough=lambda all_: isinstance(all_[-1], Receipt))
        for answer in answers:
            if isinstance(answer, Receipt):
                return answer
        if holder := next((a for a in answers if isinstance(a, Remote)), None):
            raise Pending(id, f"{holder.name} holds it, and no block does yet")
        return None

    async def prove(self, id: str, key: str | None = None) -> Receipt | None:
        """As `receipt`, with the proof of what was written to `key`, or of the only write."""
        if key is not None:
            arguments.text(key)
        if (receipt := await self.receipt(id)) is None:
            return None
        transaction = await self.transaction(id)
        with _refusing():
            return receipt.with_record(self.genesis, transaction, key)

    async def transaction(self, id: str) -> Transaction:
        """The signed bytes that have this id. Only a receipt proves that they committed."""
        id = hex32(id, "a transaction id").hex()
        return await self._read(lambda remote: self._checker.transaction(remote, id))

    async def get(self, key: str, written_by: str | None = None) -> bytes | None:
        """A key's newest value, or that from the transaction `written_by`; None if it has none."""
        if (value := await self._value(key, written_by)) is None:
            return None
        return b"".join([piece async for piece in self._lookups.content(key, value)])

    async def get_file(
        self,
        key: str,
        file: File,
        written_by: str | None = None,
        *,
        progress: Progress | None = None,
    ) -> bool:
        """As `get`, in flat memory, into a path or an open file. False if there is no value."""
        arguments.file(file, "write")
        async with self._place_for_files(progress):
            if (value := await self._value(key, written_by)) is None:
                return False
            with files.writing(file) as opened:
                async with aclosing(self._lookups.content(key, value)) as pieces:
                    await files.copy(pieces, opened, describe(value)["size"], progress)
            return True

    async def get_folder(
        self, prefix: str, folder: StrPath, *, progress: Progress | None = None
    ) -> Copied:
        """The reverse of `put_folder`. It writes nothing outside `folder`, and replaces nothing."""
        folders, top = self._folders(prefix), arguments.path(folder, "the folder")
        async with self._place_for_files(progress):
            return await folders.get(top, progress)

    async def export(self, prefix: str = "", height: int | None = None) -> AsyncGenerator[Record]:
        """The records with `prefix` as they were at one height, by default the newest."""
        async with aclosing(self._export_pages(prefix, height)) as pages:
            async for page in pages:
                for record in page:
                    yield record

    async def export_file(
        self, file: File, prefix: str = "", height: int | None = None, *, format: str = "jsonl"
    ) -> Exported:
        """Write `export` to a path or an open file, as `jsonl` or `csv`."""
        arguments.text(prefix, "a prefix")
        async with self._place_for_files():
            with _refusing(), files.writing(arguments.file(file, "write")) as opened:
                form = format_named(arguments.text(format, "the format"))
                height = await self._lookups.height(height)
                count = await write_export(self._lookups.pages(prefix, height), form, opened)
        return Exported(height, count, form.escaped)

    async def history(self, key: str) -> AsyncGenerator[Version]:
        """Every write to a key, deletions too, newest first."""
        arguments.text(key)
        page: list[Version] = []

        async def older(remote: Remote) -> list[Version]:
            return await self._checker.versions(
                remote, key, page[-1].serial if page else None, PAGE
            )

        while page := await self._lookups.page(older):
            for version in page:
                yield version
            if len(page) < PAGE:
                return

    async def keys(self, prefix: str = "", after: str = "", limit: int | None = None) -> list[str]:
        """The keys with `prefix` that follow `after`, in code point order: all, or `limit`."""
        most = sys.maxsize if limit is None else arguments.whole(limit, "the limit")
        if most < 1:
            raise ClientError(f"the limit must be at least 1, not {limit}")
        after = "" if after is None else arguments.text(after)
        return await self._lookups.keys(arguments.text(prefix, "a prefix"), after, most)

    async def query(self, path: str) -> bytes:
        """The application's answer to a question."""
        arguments.text(path, "a query's path")
        return await self._read(lambda remote: remote.fetch("/v1/query", path=path))

    async def status(self) -> Status:
        """A node's account of itself, as it stands: it may be behind."""
        return (await self._nodes.read(self._checker.status))[0]

    async def validators(self) -> Validators:
        """The validators, checked from genesis on, with one node's word on admins and proposals."""
        return await self._read(self._checker.validators)

    async def block(self, height: int) -> Block:
        """The block at `height`, checked against genesis."""
        height = arguments.block_height(height)
        return await self._read(lambda remote: self._checker.block(remote, height))

    async def results(self, block: Block) -> list[Result]:
        """The id and result of each transaction in a block, in order."""
        arguments.instance(block, Block, "the block")
        return await self._read(lambda remote: self._checker.results(remote, block))

    def follow(self, height: int = 1) -> AsyncGenerator[Block]:
        """Every block from `height` on, once and in order, for as long as a node can be reached."""
        return stream.follow(self._nodes, self._checker, arguments.block_height(height))

    @property
    def _key(self) -> SigningKey:
        return self._nodes.directory.credentials.key

    def _sign(self, payload: bytes, kind: Kind, nonce: bytes | None = None) -> Transaction:
        nonce = os.urandom(NONCE_BYTES) if nonce is None else arguments.binary(nonce, "a nonce")
        if len(nonce) != NONCE_BYTES:
            raise ClientError(f"a nonce has {NONCE_BYTES} bytes, not {len(nonce)}")
        return Transaction.sign(self._key, self.genesis.chain_id, nonce, payload, kind)

    def _pipeline(self, transactions: Iterable[Transaction]) -> Pipeline:
        return Pipeline(self._nodes, self._checker, transactions)

    def _spread(self) -> Spread:
        return Spread(self._nodes, self._checker)

    def _folders(self, prefix: str) -> Folders:
        return Folders(self, self._lookups, arguments.text(prefix, "a prefix"))

    @property
    def _queues(self) -> Queues:
        return self._nodes.directory.queues.get()

    def _place_for_files(
        self, progress: Progress | None = None
    ) -> AbstractAsyncContextManager[float]:
        arguments.callback(progress, "progress")
        return self._queues.files.timed_place(self._nodes.timeout)

    async def _read(self, question: Callable[[Remote], Awaitable[T]]) -> T:
        return await self._lookups.read(question)

    async def _export_pages(self, prefix: str, height: int | None) -> AsyncGenerator[list[Record]]:
        arguments.text(prefix, "a prefix")
        async with aclosing(
            self._lookups.pages(prefix, await self._lookups.height(height))
        ) as all_:
            async for page in all_:
                yield [
                    Record(key, None, **describe(value))
                    if isinstance(value, Manifest)
                    else Record(key, value, "value", len(value))
                    for key, value in page
                ]

    async def _value(self, key: str, written_by: str | None) -> Value:
        arguments.text(key)
        id = None if written_by is None else hex32(written_by, "a transaction id").hex()
        if self.genesis.app == "kv":
            written = await self._lookups.written(key, id)
            return written.value if written else None
        try:
            return await self._reported_value(key, id)
        except Refused as refusal:
            if refusal.code != "not-found":
                raise
            return None

    async def _reported_value(self, key: str, id: str | None) -> bytes | None:
        serial = None
        if id is not None:
            serials = [version.serial async for version in self.history(key) if version.id == id]
            if not serials:
                return None
            serial = serials[0]
        return await self._read(lambda remote: remote.fetch("/v1/value", key=key, serial=serial))


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except Rejected as rejection:
        raise Refused(rejection.code, str(rejection)) from None

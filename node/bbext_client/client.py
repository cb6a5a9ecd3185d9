"""The client, on trio or asyncio."""

import os
import re
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import anyio

from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger.kv import MAX_KEY_LENGTH, encode_writes
from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.rights import Terms
from bbext_chain.ledger.transaction import NONCE_BYTES, Kind, Rejected, Transaction
from bbext_client import stream
from bbext_client.answers import Block, Result, Version
from bbext_client.checks import PAGE, Checker
from bbext_client.delivery import (
    LONG_POLL_SECONDS,
    PAUSE_SECONDS,
    Delivery,
    patience_for,
    too_large,
)
from bbext_client.errors import ClientError, Pending, Refused, Unavailable
from bbext_client.failover import Nodes
from bbext_client.home import CLIENT_KEY
from bbext_client.pipeline import Pipeline
from bbext_client.remote import Remote
from bbext_client.settings import read_genesis, read_remotes
from bbext_client.troubles import Trouble

T = TypeVar("T")

StrPath = str | os.PathLike[str]
Writes = Mapping[str, bytes | str] | Iterable[tuple[str, bytes | str]]

TIMEOUT_SECONDS = 30.0


class AsyncClient:
    """Talks to the chain whose `genesis.json` and `client.toml` are in `home`.

    `home` defaults to `$BBEXT_HOME`, else `./.bbext`. With `node`, an index or a URL, no other node
    is used. `key` is a key file, by default `client.key` in `home`; reading needs one only
    where a node asks. `timeout` bounds each exchange with the chain, retries included.
    """

    def __init__(
        self,
        home: StrPath | None = None,
        *,
        node: int | str | None = None,
        key: StrPath | None = None,
        timeout: float = TIMEOUT_SECONDS,
    ) -> None:
        folder = Path(home or os.environ.get("BBEXT_HOME") or ".bbext")
        if not 0 < timeout < 1e9:
            raise ClientError(f"the timeout must be a positive number of seconds, not {timeout}")
        try:
            self.genesis = read_genesis(folder)
            remotes = read_remotes(folder, self.genesis, node, Path(key or folder / CLIENT_KEY))
        except (ValueError, OSError) as error:
            raise ClientError(str(error)) from None
        self._nodes = Nodes(remotes, min(self.genesis.committee.t + 1, len(remotes)), timeout)
        self._checker = Checker(self.genesis)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        with anyio.CancelScope(shield=True):
            for remote in self._nodes.remotes:
                await remote.aclose()

    @property
    def public_key(self) -> str:
        return self._key.public.hex()

    def sign(self, payload: bytes, nonce: bytes | None = None) -> Transaction:
        """A transaction for the application. The same 16-byte `nonce` gives the same one again."""
        return self._sign(payload, Kind.APPLICATION, nonce)

    def sign_writes(self, writes: Writes, nonce: bytes | None = None) -> Transaction:
        """The transaction that `put_many` would send."""
        pairs = writes.items() if isinstance(writes, Mapping) else writes
        try:
            records = [(k, v.encode() if isinstance(v, str) else v) for k, v in pairs]
            payload = encode_writes(records)
        except UnicodeError:
            raise Refused("bad-payload", "a key or a value is not UTF-8 text") from None
        for key, _ in records:
            if not 0 < len(key) <= MAX_KEY_LENGTH:
                message = f"a key has 1 to {MAX_KEY_LENGTH} characters, not {len(key)}"
                raise Refused("bad-payload", message)
        if (size := sum(len(value) for _, value in records)) > self.genesis.max_value_bytes:
            raise too_large("value", size, self.genesis.max_value_bytes)
        return self.sign(payload, nonce)

    async def send(self, transaction: Transaction) -> Receipt:
        """Commit a signed transaction. However often it is sent, it runs once."""
        delivery = Delivery(self._checker, transaction)
        return await delivery.commit(self._nodes, patience_for(delivery.size))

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

    async def put(self, key: str, value: bytes | str) -> Receipt:
        """Commit one record. Text is stored as UTF-8."""
        return await self.put_many([(key, value)])

    async def put_many(self, writes: Writes) -> Receipt:
        """Commit records in one transaction: all of them, in order, or none."""
        return await self.send(self.sign_writes(writes))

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
        limits = (prefixes,) if isinstance(prefixes, str) else tuple(prefixes)
        try:
            terms = Terms(limits, read_only, admin).encode()
        except Rejected as rejection:
            raise Refused(rejection.code, str(rejection)) from None
        except UnicodeError:
            raise Refused("bad-payload", "a prefix is not UTF-8 text") from None
        return await self.send(self._sign(_hex32(public_key, "a public key") + terms, Kind.GRANT))

    async def revoke(self, public_key: str) -> Receipt:
        """As an admin, stop a key from reading and writing. An admin stays one."""
        return await self.send(self._sign(_hex32(public_key, "a public key"), Kind.REVOKE))

    async def wait(self, id: str) -> Receipt:
        """A transaction's receipt, whatever its result, once it is in a block."""
        id = _hex32(id, "a transaction id").hex()
        asked = False

        async def watch(remote: Remote) -> Receipt:
            nonlocal asked
            await self._checker.status(remote)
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
        id = _hex32(id, "a transaction id").hex()

        async def look(remote: Remote) -> Receipt | Remote | None:
            await self._checker.catch_up(remote)
            try:
                return await self._checker.receipt(remote, id) or remote
            except Refused as refusal:
                if refusal.code != "not-found":
                    raise
                return None

        answers = await self._nodes.ask(look, enough=lambda all_: isinstance(all_[-1], Receipt))
        for answer in answers:
            if isinstance(answer, Receipt):
                return answer
        if holder := next((a for a in answers if isinstance(a, Remote)), None):
            raise Pending(id, f"{holder.name} holds it, and no block does yet")
        return None

    async def transaction(self, id: str) -> Transaction:
        """The signed bytes that have this id. Only a receipt proves that they committed."""
        id = _hex32(id, "a transaction id").hex()
        return await self._read(lambda remote: self._checker.transaction(remote, id))

    async def get(self, key: str, written_by: str | None = None) -> bytes | None:
        """A key's newest value, or that from the transaction `written_by`; None if it has none."""
        id = None if written_by is None else _hex32(written_by, "a transaction id").hex()
        try:
            if self.genesis.app != "kv":
                return await self._reported_value(key, id)
            if id is None:
                return await self._newest_value(key)
            return (await self._read(lambda remote: self._checker.written(remote, key, id)))[1]
        except Refused as refusal:
            if refusal.code != "not-found":
                raise
            return None

    async def history(self, key: str) -> AsyncGenerator[Version]:
        """Every write to a key, newest first."""
        page: list[Version] = []

        async def older(remote: Remote) -> list[Version]:
            return await self._checker.versions(
                remote, key, page[-1].serial if page else None, PAGE
            )

        while page := await self._page(older):
            for version in page:
                yield version
            if len(page) < PAGE:
                return

    async def keys(self, prefix: str = "", after: str = "", limit: int = PAGE) -> list[str]:
        """One page of keys, in code point order. For the next, pass the last one as `after`."""
        if not 1 <= limit <= PAGE:
            raise ClientError(f"a page has 1 to {PAGE} keys, not {limit}")
        return await self._page(lambda remote: self._checker.keys(remote, prefix, after, limit))

    async def query(self, path: str) -> bytes:
        """The application's answer to a question."""
        return await self._read(lambda remote: remote.fetch("/v1/query", path=path))

    async def status(self) -> dict[str, Any]:
        """A node's account of itself, as it stands: it may be behind."""
        return (await self._nodes.ask(self._checker.status))[0]

    async def block(self, height: int) -> Block:
        _require_height(height)
        return await self._read(lambda remote: self._checker.block(remote, height))

    async def results(self, block: Block) -> list[Result]:
        """The id and result of each transaction in a block, in order."""
        return await self._read(lambda remote: self._checker.results(remote, block))

    def follow(self, height: int = 1) -> AsyncGenerator[Block]:
        """Every block from `height` on, once and in order, for as long as a node can be reached."""
        _require_height(height)
        return stream.follow(self._nodes, self._checker, height)

    @property
    def _key(self) -> SigningKey:
        return self._nodes.remotes[0].credentials.key

    def _sign(self, payload: bytes, kind: Kind, nonce: bytes | None = None) -> Transaction:
        nonce = os.urandom(NONCE_BYTES) if nonce is None else nonce
        return Transaction.sign(self._key, self.genesis.chain_id, nonce, payload, kind)

    def _pipeline(self, transactions: Iterable[Transaction]) -> Pipeline:
        return Pipeline(self._nodes, self._checker, transactions)

    def _current(
        self, question: Callable[[Remote], Awaitable[T]]
    ) -> Callable[[Remote], Awaitable[T]]:
        """`question`, put only to a node that has caught up."""

        async def ask(remote: Remote) -> T:
            await self._checker.catch_up(remote)
            answer = await question(remote)
            await self._checker.note_tip(remote)
            return answer

        return ask

    async def _read(self, question: Callable[[Remote], Awaitable[T]]) -> T:
        return (await self._nodes.ask(self._current(question)))[0]

    async def _page(self, question: Callable[[Remote], Awaitable[list[T]]]) -> list[T]:
        """Like a refusal, an empty page is not taken from one node alone."""
        witnesses = self._nodes.witnesses
        pages = await self._nodes.ask(
            self._current(question), enough=lambda got: any(got) or len(got) >= witnesses
        )
        return max(pages, key=len)

    async def _newest_value(self, key: str) -> bytes | None:
        """The latest of the proved values that enough nodes name for one of them to be honest."""
        proved: dict[str, tuple[Receipt, bytes]] = {}

        async def newest(remote: Remote) -> None:
            await self._checker.catch_up(remote)
            for version in await self._checker.versions(remote, key, None, 1):
                if version.id not in proved:
                    try:
                        proved[version.id] = await self._checker.written(remote, key, version.id)
                    except Refused as error:
                        raise Trouble(f"{remote.name} cannot prove its answer: {error}") from None

        await self._nodes.ask(newest, enough=lambda got: len(got) >= self._nodes.witnesses)
        if not proved:
            return None
        return max(proved.values(), key=lambda pair: (pair[0].height, pair[0].index))[1]

    async def _reported_value(self, key: str, id: str | None) -> bytes | None:
        serial = None
        if id is not None:
            serials = [version.serial async for version in self.history(key) if version.id == id]
            if not serials:
                return None
            serial = serials[0]
        return await self._read(lambda remote: remote.fetch("/v1/value", key=key, serial=serial))


def _hex32(text: str, what: str) -> bytes:
    if not re.fullmatch(r"[0-9a-fA-F]{64}", text.strip()):
        raise ClientError(f"{what} is 64 hex digits, not {text[:80]!r}")
    return bytes.fromhex(text)


def _require_height(height: int) -> None:
    if not 1 <= height <= 2**62:
        raise ClientError(f"there is no block {height}: heights start at 1")

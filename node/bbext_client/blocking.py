"""The blocking client: the async one, on an event loop in a thread of its own."""

import os
import threading
import weakref
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterable
from concurrent.futures import CancelledError, wait
from contextlib import ExitStack, closing, suppress
from functools import partial, wraps
from typing import Concatenate, ParamSpec, Self, TypeVar

from anyio.from_thread import start_blocking_portal

from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Transaction
from bbext_client.answers import Record
from bbext_client.client import TIMEOUT_SECONDS, AsyncClient
from bbext_client.errors import CLOSED, ClientError
from bbext_client.files import StrPath

P = ParamSpec("P")
T = TypeVar("T")

_WAKE_SECONDS = 0.2 if os.name == "nt" else None
"""On Windows, Ctrl-C does not interrupt a wait that has no end."""


def _offline(
    method: Callable[Concatenate[AsyncClient, P], T],
) -> Callable[Concatenate["Client", P], T]:
    @wraps(method)
    def direct(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return method(self._client, *args, **kwargs)

    return direct


def _call(
    method: Callable[Concatenate[AsyncClient, P], Awaitable[T]],
) -> Callable[Concatenate["Client", P], T]:
    @wraps(method)
    def blocking(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._run(partial(method, self._client, *args, **kwargs))

    return blocking


def _iterate(
    method: Callable[Concatenate[AsyncClient, P], AsyncGenerator[T]],
) -> Callable[Concatenate["Client", P], Generator[T]]:
    @wraps(method)
    def blocking(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> Generator[T]:
        items, loop = method(self._client, *args, **kwargs), self._loop
        try:
            while (item := loop.run(lambda: anext(items, None))) is not None:
                yield item
        finally:
            # An interrupted step is being cancelled, which closes the generator.
            if not getattr(items, "ag_running", False):
                with suppress(ClientError):
                    loop.run(items.aclose)

    return blocking


class _Loop:
    """An event loop in a thread of this process. It closes `client` when it stops."""

    def __init__(self, client: AsyncClient) -> None:
        stack = ExitStack()
        self._portal = stack.enter_context(start_blocking_portal())
        stack.callback(self._portal.call, self._portal.stop, True)
        stack.callback(self._portal.call, client.aclose)
        self._process = os.getpid()
        self.stop = stack.close

    def run(self, step: Callable[[], Awaitable[T]]) -> T:
        if os.getpid() != self._process:
            raise ClientError("a listing that began before a fork cannot go on after it")
        try:
            future = self._portal.start_task_soon(step)
        except RuntimeError:
            raise ClientError(f"{CLOSED}, or was called from its own `progress`") from None
        try:
            while _WAKE_SECONDS and not future.done():
                wait([future], _WAKE_SECONDS)
            return future.result()
        except CancelledError:
            raise ClientError(CLOSED) from None
        finally:
            future.cancel()


def _stop_loop(loops: dict[int, _Loop]) -> None:
    # A forked child does not have its parent's thread, and would wait for it forever.
    if loop := loops.get(os.getpid()):
        loop.stop()


class Client:
    """`AsyncClient` with blocking methods. Threads and forked processes may share one."""

    _core: type[AsyncClient] = AsyncClient

    def __init__(
        self,
        home: StrPath | None = None,
        *,
        node: int | str | None = None,
        key: StrPath | None = None,
        timeout: float = TIMEOUT_SECONDS,
    ) -> None:
        self._client = self._core(home, node=node, key=key, timeout=timeout)
        self.genesis = self._client.genesis
        self._loops: dict[int, _Loop] = {}
        # A lock that one process holds at a fork would stay locked in its child.
        self._starting: dict[int, threading.Lock] = {}
        self._closing = weakref.finalize(self, _stop_loop, self._loops)
        self._loops[os.getpid()] = _Loop(self._client)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End all calls. A write that a node may hold raises `Pending`."""
        self._closing()

    @property
    def public_key(self) -> str:
        return self._client.public_key

    def sign(self, payload: bytes, nonce: bytes | None = None) -> Transaction:
        """A transaction for the application. The same 16-byte `nonce` gives the same one again."""
        return self._client.sign(payload, nonce)

    def export(self, prefix: str = "", height: int | None = None) -> Generator[Record]:
        """The records with `prefix` as they were at one height, by default the newest."""
        with closing(self._export_pages(prefix, height)) as pages:
            for page in pages:
                yield from page

    def send_many(self, transactions: Iterable[Transaction]) -> Generator[Receipt]:
        """As `AsyncClient.send_many`. `transactions` is read in the caller's thread."""
        pipeline = self._client._pipeline(transactions)
        while pipeline.refill():
            if receipt := self._run(pipeline.step):
                yield receipt

    sign_writes = _offline(AsyncClient.sign_writes)
    send = _call(AsyncClient.send)
    submit = _call(AsyncClient.submit)
    put = _call(AsyncClient.put)
    put_many = _call(AsyncClient.put_many)
    delete = _call(AsyncClient.delete)
    put_file = _call(AsyncClient.put_file)
    put_folder = _call(AsyncClient.put_folder)
    grant = _call(AsyncClient.grant)
    revoke = _call(AsyncClient.revoke)
    access = _call(AsyncClient.access)
    wait = _call(AsyncClient.wait)
    receipt = _call(AsyncClient.receipt)
    prove = _call(AsyncClient.prove)
    transaction = _call(AsyncClient.transaction)
    get = _call(AsyncClient.get)
    get_file = _call(AsyncClient.get_file)
    get_folder = _call(AsyncClient.get_folder)
    export_file = _call(AsyncClient.export_file)
    _export_pages = _iterate(AsyncClient._export_pages)
    history = _iterate(AsyncClient.history)
    keys = _call(AsyncClient.keys)
    query = _call(AsyncClient.query)
    status = _call(AsyncClient.status)
    validators = _call(AsyncClient.validators)
    block = _call(AsyncClient.block)
    results = _call(AsyncClient.results)
    follow = _iterate(AsyncClient.follow)

    @property
    def _loop(self) -> _Loop:
        """This process's. A forked child starts its own, and so gets its own connections."""
        if not self._closing.alive:
            raise ClientError(CLOSED)
        if (process := os.getpid()) not in self._loops:
            with self._starting.setdefault(process, threading.Lock()):
                if process not in self._loops:
                    self._loops[process] = _Loop(self._client)
        return self._loops[process]

    def _run(self, step: Callable[[], Awaitable[T]]) -> T:
        return self._loop.run(step)

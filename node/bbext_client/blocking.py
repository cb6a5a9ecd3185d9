"""The blocking client: the async one, on an event loop in a thread of its own."""

import os
import weakref
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterable
from concurrent.futures import wait
from contextlib import ExitStack, closing
from functools import partial, wraps
from typing import Concatenate, ParamSpec, Self, TypeVar

from anyio.from_thread import start_blocking_portal

from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Transaction
from bbext_client.answers import Record
from bbext_client.client import TIMEOUT_SECONDS, AsyncClient
from bbext_client.errors import ClientError
from bbext_client.files import StrPath

P = ParamSpec("P")
T = TypeVar("T")

_WAKE_SECONDS = 0.2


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
        items = method(self._client, *args, **kwargs)
        try:
            while (item := self._run(lambda: anext(items, None))) is not None:
                yield item
        finally:
            # An interrupted step is being cancelled, which closes the generator.
            if self._closing.alive and not getattr(items, "ag_running", False):
                self._run(items.aclose)

    return blocking


def _stop_loop(stack: ExitStack, process: int) -> None:
    # A forked child has no such thread, and would wait for it forever.
    if os.getpid() == process:
        stack.close()


class Client:
    """`AsyncClient` with blocking methods. Threads may share one."""

    def __init__(
        self,
        home: StrPath | None = None,
        *,
        node: int | str | None = None,
        key: StrPath | None = None,
        timeout: float = TIMEOUT_SECONDS,
    ) -> None:
        self._client = AsyncClient(home, node=node, key=key, timeout=timeout)
        self.genesis = self._client.genesis
        stack = ExitStack()
        self._portal = stack.enter_context(start_blocking_portal())
        stack.callback(self._portal.call, self._portal.stop, True)
        stack.callback(self._portal.call, self._client.aclose)
        self._process = os.getpid()
        self._closing = weakref.finalize(self, _stop_loop, stack, self._process)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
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

    def _run(self, step: Callable[[], Awaitable[T]]) -> T:
        if not self._closing.alive:
            raise ClientError("the client is closed")
        if os.getpid() != self._process:
            raise ClientError("a client does not survive a fork; make one in each process")
        future = self._portal.start_task_soon(step)
        try:
            # On Windows, Ctrl-C does not interrupt a wait that has no end.
            while not future.done():
                wait([future], _WAKE_SECONDS)
            return future.result()
        finally:
            future.cancel()

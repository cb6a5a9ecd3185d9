"""Runs an instance on trio or asyncio, with no task that outlives its owner.

It lingers in the caller's task group if there is one, and otherwise before it returns.
"""

from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from inspect import isawaitable
from typing import Any, Protocol

import anyio

from bbext_honeybadger._instance import Send, Start, log

CLOSING_SECONDS = 5.0
"""How long an async `send` may hold up the closing, which is shielded from cancellation."""


class TaskGroup(Protocol):
    """A trio nursery or an anyio task group."""

    def start_soon(self, function: Callable[[], Coroutine[Any, Any, None]], /) -> object: ...


Predicate = Callable[[Any], object]
"""Says whether a value is valid. It may be async."""


async def accepts(predicate: Predicate, value: object) -> bool:
    """The value is the leader's and untrusted, so an error is a refusal."""
    try:
        verdict = predicate(value)
        return bool(await verdict if isawaitable(verdict) else verdict)
    except Exception as error:
        log.warning("checking a leader's value raised %.200r", error)
        return False


class Driver:
    """`predicate` gets the proposal's bytes, if the instance is a validated broadcast."""

    def __init__(
        self,
        start: Start,
        receive: Callable[[], Awaitable[object]],
        send: Send,
        linger: float,
        predicate: Predicate,
    ) -> None:
        self._predicate: Predicate | None = predicate
        self._receive = receive
        self._send = send
        self._linger = linger
        self._outbox: deque[tuple[int, tuple[str, bytes]]] = deque()
        self._sending = anyio.Lock(fast_acquire=True)
        self._instance = start(lambda *packet: self._outbox.append(packet), self._call_later)

    async def run(self, value: object, task_group: TaskGroup | None) -> bytes:
        handed_over = False
        try:
            await self._deliver(value)
            if self._linger and self._instance.needed:
                if task_group is None:
                    await self._serve()
                else:
                    task_group.start_soon(self._serve_and_close)
                    handed_over = True
            delivered: bytes = self._instance.result
            return delivered
        finally:
            if not handed_over:
                await self._close()

    async def _deliver(self, value: object) -> None:
        failure = None
        async with anyio.create_task_group() as self._timers:
            try:
                if self._instance.leads:
                    self._instance.input(value)
                    await self._flush()
                while self._instance.result is None:
                    self._check_once_proposed()
                    self._instance.receive(await self._receive())
                    await self._flush()
            except Exception as error:
                # Raised below, or the caller would get it wrapped in an exception group.
                failure = error
            self._timers.cancel_scope.cancel()
        if failure is not None:
            raise failure

    def _check_once_proposed(self) -> None:
        """The check has a task of its own, since it may wait for the host's other protocols."""
        if self._predicate is not None and (proposal := self._instance.proposal) is not None:
            self._timers.start_soon(self._check, self._predicate, proposal)
            self._predicate = None

    async def _check(self, predicate: Predicate, proposal: bytes) -> None:
        if not await accepts(predicate, proposal):
            log.warning("%s does not vouch for the leader's value: it is not valid", self._instance)
            return
        self._instance.vouch()
        await self._flush_logging_errors()
        if self._instance.result is not None:
            # A committee of one: no message will come to end the wait.
            self._timers.cancel_scope.cancel()

    async def _serve(self) -> None:
        try:
            with anyio.move_on_after(self._linger):
                while self._instance.needed:
                    self._instance.receive(await self._receive())
                    await self._flush()
        except Exception as error:
            log.info("%s closes early: %r", self._instance, error)

    async def _serve_and_close(self) -> None:
        try:
            await self._serve()
        finally:
            await self._close()

    async def _close(self) -> None:
        self._instance.close()
        with anyio.move_on_after(CLOSING_SECONDS, shield=True):
            await self._flush_logging_errors()
        # The instance refers back to this driver; the value must not wait for a collection.
        del self._instance

    def _call_later(self, seconds: float, call: Callable[[], None]) -> Callable[[], object]:
        async def wait_and_call() -> None:
            await anyio.sleep(seconds)
            call()
            await self._flush_logging_errors()

        self._timers.start_soon(wait_and_call)
        return self._timers.cancel_scope.cancel

    async def _flush(self) -> None:
        if not self._outbox:
            return
        async with self._sending:
            while self._outbox:
                packet = self._outbox.popleft()
                try:
                    if isawaitable(sent := self._send(*packet)):
                        await sent
                except anyio.get_cancelled_exc_class():
                    self._outbox.appendleft(packet)
                    raise

    async def _flush_logging_errors(self) -> None:
        while self._outbox:
            try:
                await self._flush()
            except Exception as error:
                log.warning("%s could not send: %r", self._instance, error)

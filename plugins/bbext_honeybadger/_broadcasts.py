"""Each host's calling convention, over the library's one reliable broadcast."""

import copy
import logging
import math
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from bbext_chain.core.committee import Committee, Context
from bbext_chain.crypto.accumulator import Accumulator
from bbext_chain.extension.async_rb import ReliableBroadcast
from bbext_chain.extension.provable import ProvableBroadcast, Proved
from bbext_chain.extension.suite import Mode
from bbext_chain.registry import make_accumulator, make_suite
from bbext_honeybadger import _adkg, _dumbo, _install, _on_anyio, _on_asyncio
from bbext_honeybadger._codecs import BYTES, BYTES_OR_STR, Codec
from bbext_honeybadger._instance import Instance, Send, Start
from bbext_honeybadger._on_anyio import Predicate
from bbext_honeybadger._validated import ValidatedBroadcast


class Broadcasts:
    """The broadcast functions, with one choice of settings.

    All parties must use the same `mode` (`whole`, `shards`, `relay` or `eager`) and `accumulator`.
    The timers are in seconds, change only the cost and the delay, and may differ between parties.
    `patience` is how long to wait for a value that is known to exist before asking for shards.
    `linger` is how long to answer such requests after delivery before sending shards to everyone
    who has not confirmed the value; with 0 nothing is sent or received after the return.
    """

    def __init__(
        self,
        *,
        mode: str = "whole",
        accumulator: str | Accumulator = "merkle",
        patience: float = 1.0,
        linger: float = 2.0,
    ) -> None:
        for name, seconds in ("patience", patience), ("linger", linger):
            if not 0 <= seconds < math.inf:
                raise ValueError(f"{name} must be a finite number of seconds from 0, not {seconds}")
        if isinstance(accumulator, str):
            accumulator = make_accumulator(accumulator)
        self._suite = make_suite(accumulator=accumulator, mode=mode)
        self._patience = patience
        self._linger = linger
        self._calls: Counter[str] = Counter()

    def reliablebroadcast(
        self,
        sid: object,
        pid: int,
        N: int,
        f: int,
        leader: int,
        input: Callable[[], bytes | str] | None,
        receive: Callable[[], object],
        send: Send,
    ) -> bytes:
        """HoneyBadgerBFT's broadcast, on gevent. The leader gets its value from `input()`."""
        from bbext_honeybadger import _on_gevent

        self._calls["reliablebroadcast"] += 1
        start = self._plain(_context(sid, pid, N, f, leader), leader)
        value: bytes = _on_gevent.run(start, input, receive, send, self._linger)
        return value

    def provablereliablebroadcast(
        self,
        sid: object,
        pid: int,
        N: int,
        f: int,
        PK2s: Sequence[_dumbo.PublicKey],
        SK2: _dumbo.PrivateKey,
        leader: int,
        input: Callable[[], bytes | str] | None,
        receive: Callable[[], object],
        send: Send,
        logger: logging.Logger | None = None,
    ) -> tuple[bytes, _dumbo.Proof]:
        """Dumbo's broadcast, on gevent: the value, and a proof that N - f parties hold it."""
        from bbext_honeybadger import _on_gevent

        self._calls["provablereliablebroadcast"] += 1
        context = _context(sid, pid, N, f, leader)
        if len(PK2s) < N:
            raise ValueError(f"PK2s must hold a key for each of {N} parties, not {len(PK2s)}")
        machine = ProvableBroadcast(
            context,
            self._suite,
            leader,
            sign=partial(_dumbo.sign, SK2, sid),
            verify=partial(_dumbo.verify, PK2s, sid),
        )
        start = partial(Instance, machine, leader, self._suite.mode, self._patience)
        proved: Proved = _on_gevent.run(start, input, receive, send, self._linger)
        if logger is not None:
            logger.info("broadcast %r from party %d is delivered", sid, leader)
        return proved.value, (sid, proved.commitment, proved.signatures)

    async def aio_reliablebroadcast(
        self,
        sid: object,
        pid: int,
        n: int,
        f: int,
        leader: int,
        input: bytes | str | None,
        receive: Callable[[], Awaitable[object]],
        send: Send,
        client_mode: bool = False,
    ) -> bytes | None:
        """HoneyBadgerMPC's broadcast, on asyncio. `input` is the leader's value.

        With `client_mode`, the leader is a client: it sends once and returns None. All parties
        must pass the same `client_mode`, and `n` counts the client. If the client is the last
        party and at least 3f + 1 others remain, those tolerate f faults among themselves.
        Otherwise the client, once it has left, counts as one of the f faulty parties.
        """
        self._calls["aio_reliablebroadcast"] += 1
        context = _context(sid, pid, n, f, leader)
        if client_mode and leader == n - 1 > 3 * f:
            context = Context(Committee(n - 1, f), pid, context.name)
        # A client is gone before it could stand in for a silent relay.
        unattended = client_mode and self._suite.mode is Mode.RELAY
        start = self._plain(context, leader, Mode.SHARDS if unattended else None)
        return await _on_asyncio.run(start, input, receive, send, self._linger, client_mode)

    async def aio_optqrbc(
        self,
        sid: object,
        pid: int,
        n: int,
        f: int,
        leader: int,
        predicate: Predicate,
        input: bytes | str | None,
        output: Callable[[Any], object],
        send: Send,
        receive: Callable[[], Awaitable[object]],
    ) -> None:
        """adkg's validated broadcast, on asyncio. It calls `output(value)` once, then lingers."""
        self._calls["aio_optqrbc"] += 1
        party = partial(self.broadcast, input, me=pid, n=n, f=f, leader=leader, sid=sid)
        linked = partial(party, send=send, receive=receive, codec=BYTES_OR_STR)
        await _adkg.run(linked, predicate, output)

    async def broadcast(
        self,
        value: Any,
        *,
        me: int,
        n: int,
        leader: int,
        send: Send,
        receive: Callable[[], Awaitable[object]],
        f: int | None = None,
        sid: object = "",
        task_group: _on_anyio.TaskGroup | None = None,
        predicate: Predicate | None = None,
        codec: Codec | None = None,
    ) -> Any:
        """Reliable broadcast of the leader's `value`, on trio or asyncio.

        `await receive()` gives the next `(sender, message)` of this instance alone.
        `send(party, message)` may be async, but must queue the message rather than wait for the
        party. `f` defaults to the most that `n` allows, and `sid` names the instance in the log.

        With a trio nursery or an anyio task group, the value is returned at once and the instance
        lingers there. Without one it lingers first, for the full time if a party is down.

        The value is bytes, or whatever `codec.dumps` takes and `codec.loads` gives back. A party
        vouches for it only if it decodes and `predicate(value)`, which may be async, is true. A
        value is delivered only if n - 2f honest parties vouched for it, and then every honest party
        delivers it, whatever its own predicate says. If any party passes a `predicate` or a
        `codec`, every party must pass at least one of the two.
        """
        context = _context(sid, me, n, Committee.of(n).t if f is None else f, leader)
        values = BYTES if codec is None else codec

        def is_valid(data: bytes) -> object:
            decoded = values.loads(data)
            return predicate is None or predicate(decoded)

        checked = predicate is not None or codec is not None
        start = (self._validated if checked else self._plain)(context, leader)
        data = values.dumps(value) if me == leader else None
        driver = _on_anyio.Driver(start, receive, send, self._linger, is_valid)
        return values.loads(await driver.run(data, task_group))

    def install(self) -> _install.Installed:
        """Swap these functions into every host that can be imported, where they can serve it.

        Returns what was replaced, by dotted name; its `left` says what was not and why, and its
        `calls` counts the calls since. Raises ImportError if there is no host.
        """
        not_lingering = copy.copy(self)
        not_lingering._linger = 0
        return _install.swap(self, not_lingering, self._calls)

    def _plain(self, context: Context, leader: int, mode: Mode | None = None) -> Start:
        suite = self._suite if mode is None else replace(self._suite, mode=mode)
        machine = ReliableBroadcast(context, suite, leader)
        return partial(Instance, machine, leader, suite.mode, self._patience)

    def _validated(self, context: Context, leader: int) -> Start:
        # A party must have the value before it vouches, so the leader sends it to all.
        mode = Mode.EAGER if self._suite.mode is Mode.EAGER else Mode.WHOLE
        machine = ValidatedBroadcast(context, replace(self._suite, mode=mode), leader)
        return partial(Instance, machine, leader, mode, self._patience)


def _context(sid: object, me: int, n: int, f: int, leader: int) -> Context:
    committee = Committee(n, f)
    committee.require_faults_below(3)
    for role, party in ("this party", me), ("the leader", leader):
        if party not in committee.members:
            raise ValueError(f"{role} must be from 0 to {n - 1}, not {party!r}")
    return Context(committee, me, ascii(sid).encode())


DEFAULT = Broadcasts()

"""Each host's calling convention, over the library's one reliable broadcast."""

import copy
import logging
import math
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from bbext_chain.core.committee import Committee, Context
from bbext_chain.crypto.accumulator import Accumulator
from bbext_chain.extension.async_rb import ReliableBroadcast
from bbext_chain.extension.provable import ProvableBroadcast, Proved
from bbext_chain.registry import make_accumulator, make_suite
from bbext_honeybadger import _dumbo, _install, _on_anyio, _on_asyncio
from bbext_honeybadger._instance import Instance, Send, Start


class Broadcasts:
    """The broadcast functions, with one choice of settings.

    All parties must use the same `mode` (`whole`, `shards` or `eager`) and `accumulator`. The
    timers are in seconds, change only the cost and the delay, and may differ between parties.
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
        start = partial(Instance, machine, leader, self._patience)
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

        With `client_mode`, which all parties must pass alike, the leader sends once and returns
        None. `n` counts it. If it is the last party and the rest number 3f + 1, they tolerate f
        faults among themselves; otherwise its leaving uses up one of the f.
        """
        context = _context(sid, pid, n, f, leader)
        if client_mode and leader == n - 1 > 3 * f:
            context = Context(Committee(n - 1, f), pid, context.name)
        start = self._plain(context, leader)
        return await _on_asyncio.run(start, input, receive, send, self._linger, client_mode)

    async def broadcast(
        self,
        value: bytes | str | None,
        *,
        me: int,
        n: int,
        leader: int,
        send: Send,
        receive: Callable[[], Awaitable[object]],
        f: int | None = None,
        sid: object = "",
        task_group: _on_anyio.TaskGroup | None = None,
    ) -> bytes:
        """Reliable broadcast of the leader's `value`, on trio or asyncio.

        `await receive()` gives the next `(sender, message)` of this instance alone.
        `send(party, message)` may be async, but must queue the message rather than wait for the
        party. `f` defaults to the most that `n` allows, and `sid` names the instance in the log.

        With a trio nursery or an anyio task group, the value is returned at once and the instance
        lingers there. Without one it lingers first, for the full time if a party is down.
        """
        context = _context(sid, me, n, Committee.of(n).t if f is None else f, leader)
        driver = _on_anyio.Driver(self._plain(context, leader), receive, send, self._linger)
        return await driver.run(value, task_group)

    def install(self) -> dict[str, _install.Function]:
        """Swap these functions into every host that can be imported.

        Returns what was replaced, by dotted name. Raises ImportError if there is no host.
        """
        # This fast path labels what is sent with its current slot, whichever instance sends it.
        not_lingering = copy.copy(self)
        not_lingering._linger = 0
        return _install.swap(
            everywhere={
                _install.HONEYBADGER: self.reliablebroadcast,
                _install.DUMBO: self.provablereliablebroadcast,
                _install.MPC: self.aio_reliablebroadcast,
            },
            only={_install.DUMBO_FAST_PATH: not_lingering.provablereliablebroadcast},
        )

    def _plain(self, context: Context, leader: int) -> Start:
        machine = ReliableBroadcast(context, self._suite, leader)
        return partial(Instance, machine, leader, self._patience)


def _context(sid: object, me: int, n: int, f: int, leader: int) -> Context:
    committee = Committee(n, f)
    committee.require_faults_below(3)
    for role, party in ("this party", me), ("the leader", leader):
        if party not in committee.members:
            raise ValueError(f"{role} must be from 0 to {n - 1}, not {party!r}")
    return Context(committee, me, ascii(sid).encode())


DEFAULT = Broadcasts()

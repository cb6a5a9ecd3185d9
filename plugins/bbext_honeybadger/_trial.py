"""Runs a host's own broadcast among five parties in memory, to see what it does with a value.

The run has a thread and an event loop of its own, so that it neither needs the caller's loop nor
lets the caller's tasks start before the swap.
"""

import asyncio
import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from threading import Thread
from typing import Any

N, F, LEADER = 5, 1, 1
"""With these, N - f is not 2f + 1, and the leader is not the first party."""
SID = "bbext-trial"
SECONDS = 10.0
"""A run takes milliseconds. This ends one that is stuck."""

Call = Callable[[dict[str, Any]], Any]
"""Calls the host's function with arguments by their roles."""
Extras = Callable[[int], Mapping[str, Any]]
"""The arguments of a party that only one form has."""


class Stuck(Exception):
    pass


def run(call: Call, is_async: bool, value: object, extras: Extras) -> list[Any]:
    """What each party delivers. Raises the first error of any of them, or `Stuck`."""
    outcome: Future[list[Any]] = Future()

    def work() -> None:
        try:
            if is_async:
                outcome.set_result(asyncio.run(_on_asyncio(call, value, extras)))
            else:
                outcome.set_result(_on_gevent(call, value, extras))
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=work, name=SID, daemon=True).start()
    # Not `join`: where gevent has patched threads, that lasts as long as the error's traceback.
    if not wait([outcome], 2 * SECONDS).done:
        raise Stuck
    return outcome.result()


def _arguments(me: int, value: object, inboxes: list[Any], extras: Extras) -> dict[str, Any]:
    def send(target: int, message: object) -> None:
        for inbox in inboxes if target == -1 else [inboxes[target]]:
            inbox.put_nowait((me, message))

    return {
        "sid": SID,
        "pid": me,
        "n": N,
        "f": F,
        "leader": LEADER,
        "input": value if me == LEADER else None,
        "receive": inboxes[me].get,
        "send": send,
        "logger": logging.Logger(SID, logging.CRITICAL + 1),
        "client_mode": False,
        **extras(me),
    }


def _on_gevent(call: Call, value: object, extras: Extras) -> list[Any]:
    import gevent
    from gevent import monkey
    from gevent.queue import Empty, Queue

    inboxes, ends = [Queue() for _ in range(N)], Queue()

    def party(me: int) -> None:
        try:
            ends.put((call(_arguments(me, lambda: value, inboxes, extras)), None))
        except (Exception, SystemExit) as error:
            ends.put((None, error))

    parties = [gevent.spawn(party, me) for me in range(N)]
    try:
        return [_result(*ends.get(timeout=SECONDS)) for _ in parties]
    except Empty:
        raise Stuck from None
    finally:
        gevent.killall(parties)
        # Where threads are patched to be greenlets, the hub is the caller's.
        if not monkey.is_module_patched("threading"):
            gevent.get_hub().destroy(destroy_loop=True)


async def _on_asyncio(call: Call, value: object, extras: Extras) -> list[Any]:
    inboxes: list[asyncio.Queue[Any]] = [asyncio.Queue() for _ in range(N)]
    ends: asyncio.Queue[tuple[Any, BaseException | None]] = asyncio.Queue()

    async def party(me: int) -> None:
        arguments = _arguments(me, value, inboxes, extras)
        outputs: list[Any] = []

        def output(value: Any) -> None:
            if not outputs:
                outputs.append(value)
                ends.put_nowait((value, None))

        try:
            returned = await call(arguments | {"output": output})
            if "predicate" not in arguments:
                output(returned)
        except (Exception, SystemExit) as error:
            ends.put_nowait((None, error))

    parties = [asyncio.create_task(party(me)) for me in range(N)]
    try:
        return [_result(*await asyncio.wait_for(ends.get(), SECONDS)) for _ in parties]
    except TimeoutError:
        raise Stuck from None


def _result(value: Any, error: BaseException | None) -> Any:
    if error is not None:
        raise error
    return value

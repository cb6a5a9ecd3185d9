"""Runs an instance on plain asyncio. It lingers in a task of its own."""

import asyncio
from collections.abc import Awaitable, Callable

from bbext_honeybadger._instance import Instance, Send, Start, log


async def run(
    start: Start,
    value: object,
    receive: Callable[[], Awaitable[object]],
    send: Send,
    linger: float,
    leader_leaves: bool,
) -> bytes | None:
    loop = asyncio.get_running_loop()
    instance = start(send, lambda seconds, call: loop.call_later(seconds, call).cancel)
    helper = None
    try:
        if instance.leads:
            instance.input(value)
            if leader_leaves:
                return None
        while instance.result is None:
            instance.receive(await receive())
        if linger and instance.needed:
            helper = loop.create_task(_serve(instance, receive))
            # The loop holds tasks weakly; this timer keeps the helper alive.
            deadline = loop.call_later(linger, helper.cancel)
            # Callbacks run even if the task is cancelled before it starts.
            helper.add_done_callback(lambda _: deadline.cancel())
            helper.add_done_callback(lambda _: instance.close())
        delivered: bytes = instance.result
        return delivered
    finally:
        if helper is None:
            instance.close()


async def _serve(instance: Instance, receive: Callable[[], Awaitable[object]]) -> None:
    try:
        while instance.needed:
            instance.receive(await receive())
    except Exception as error:
        log.info("%s closes early: %r", instance, error)

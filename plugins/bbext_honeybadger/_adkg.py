"""adkg's validated broadcast, which hands its value to a callback, over the neutral form."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import anyio

from bbext_honeybadger._on_anyio import Predicate, accepts


async def run(
    broadcast: Callable[..., Awaitable[Any]], predicate: Predicate, output: Callable[[Any], object]
) -> None:
    """adkg's predicates store what they find for the code that takes the output.

    So the predicate has ended on the delivered value, once, before `output` is called, even where
    that value came as shards. Meanwhile the instance goes on serving the others.
    """
    checks: dict[bytes | str, asyncio.Task[bool]] = {}

    async def check(value: bytes | str) -> bool:
        if value not in checks:
            cancel_checks()
            checks[value] = asyncio.create_task(accepts(predicate, value))
        return await asyncio.shield(checks[value])

    def cancel_checks() -> None:
        for task in checks.values():
            task.cancel()

    try:
        async with anyio.create_task_group() as group:
            value = await broadcast(predicate=check, task_group=group)
            await check(value)
            output(value)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
    finally:
        cancel_checks()

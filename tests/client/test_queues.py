"""The queue of concurrent calls, alone and on a clock that jumps."""

from contextlib import suppress

import trio
from trio.testing import wait_all_tasks_blocked

from bbext_client import Pending, Unavailable
from bbext_client.queues import Queue


async def run_all(call, arguments):
    async with trio.open_nursery() as nursery:
        for argument in arguments:
            nursery.start_soon(call, argument)
            await wait_all_tasks_blocked()


async def test_calls_go_in_order_within_the_places_and_the_room(autojump_clock):
    queue, started = Queue(2, room=10), []

    async def call(size):
        async with queue.place(size):
            started.append(trio.current_time())
            await trio.sleep(1)

    await run_all(call, [1, 1, 1, 99, 6, 6, 4])
    assert (started, queue.bytes) == ([0, 0, 1, 2, 3, 4, 4], 0)


async def test_waiting_behind_calls_that_get_answers_costs_no_time(autojump_clock):
    queue, left = Queue(1), []

    async def call(_):
        async with queue.timed_place(10) as deadline:
            left.append(deadline - trio.current_time())
            await trio.sleep(9)

    await run_all(call, range(5))
    assert left == [10] * 5


async def test_on_a_dead_chain_all_end_after_one_timeout(autojump_clock):
    queue, errors = Queue(2), []

    async def call(_):
        try:
            async with queue.timed_place(10) as deadline:
                await trio.sleep_until(deadline)
                raise Pending("id", "no result")
        except (Pending, Unavailable) as error:
            errors.append(error)

    await run_all(call, range(9))
    assert trio.current_time() == 10
    assert [type(error) for error in errors].count(Pending) == 2
    assert str(errors[-1]) == "nothing was sent, as earlier calls failed: no result"
    with suppress(Pending):
        await call("a later call gets its whole time")
    assert trio.current_time() == 20


async def test_a_cancelled_call_frees_its_place_wherever_it_stands(autojump_clock):
    queue, done = Queue(1), []

    async def call(patience):
        with trio.move_on_after(patience):
            async with queue.place(1):
                await trio.sleep(5)
                done.append(patience)

    await run_all(call, [2, 1, 2, 60])
    assert (done, queue.bytes, queue.is_full) == ([60], 0, False)

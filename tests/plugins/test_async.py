"""What is particular to HoneyBadgerMPC and to the host-neutral form."""

import asyncio

import anyio
import pytest

from bbext_honeybadger import Broadcasts, aio, broadcast
from tests.plugins.host import DEADLINE, NEVER, AnyioInbox, Router, cancelled_at_exit

VALUE = bytes(range(256)) * 40
NO_TIMERS = Broadcasts(patience=NEVER, linger=NEVER)
on_both_loops = pytest.mark.parametrize("backend", ["asyncio", "trio"])


def value_to_3(source, target, size):
    return target == 3 and size > len(VALUE)


@pytest.mark.parametrize(
    ("n", "f", "leader", "down"),
    [
        (5, 1, 4, ()),
        (5, 1, 4, (1,)),
        (8, 2, 7, (0, 1)),
        (2, 0, 1, ()),
        (4, 1, 3, ()),
        (4, 1, 0, ()),
        (7, 2, 0, (3,)),
    ],
)
@pytest.mark.parametrize("mode", ["whole", "shards", "relay"])
def test_a_client_sends_once_and_leaves(n, f, leader, down, mode, caplog):
    function = Broadcasts(mode=mode).aio_reliablebroadcast

    async def main():
        router = Router(n, asyncio.Queue)
        send = router.ends(leader)[1]
        assert await function("sid", leader, n, f, leader, VALUE, None, send, True) is None
        assert len(asyncio.all_tasks()) == 1
        servers = [me for me in range(n) if me != leader and me not in down]
        calls = [function("sid", me, n, f, leader, None, *router.ends(me), True) for me in servers]
        assert await asyncio.wait_for(asyncio.gather(*calls), DEADLINE) == [VALUE] * len(servers)

    asyncio.run(main())
    assert not caplog.messages


def test_servers_repair_what_a_client_withholds():
    function = Broadcasts(patience=0, linger=NEVER).aio_reliablebroadcast

    async def main():
        router = Router(5, asyncio.Queue, value_to_3)
        calls = [function("sid", me, 5, 1, 4, VALUE, *router.ends(me), True) for me in range(5)]
        assert await asyncio.wait_for(asyncio.gather(*calls), DEADLINE) == [VALUE] * 4 + [None]
        assert all(target != 4 for _, target, _ in router.sent)

    asyncio.run(main())


@pytest.mark.parametrize("started", [False, True])
def test_a_cancelled_helper_closes(started):
    async def party(router, me):
        arguments = "sid", me, 4, 1, 0, VALUE, *router.ends(me)
        value = await NO_TIMERS.aio_reliablebroadcast(*arguments)
        if started:
            await asyncio.sleep(0)
        for task in asyncio.all_tasks():
            if task.get_coro().__name__ == "_serve":
                task.cancel()
        return value

    async def main():
        router = Router(4, asyncio.Queue, value_to_3)
        calls = asyncio.gather(*(party(router, me) for me in range(4)))
        assert await asyncio.wait_for(calls, DEADLINE) == [VALUE] * 4

    asyncio.run(main())


def test_the_mpc_form_is_a_coroutine_function_with_the_hosts_keywords():
    call = aio.reliablebroadcast(
        sid="s", pid=0, n=1, f=0, leader=0, input="x", receive=None, send=None, client_mode=False
    )
    assert asyncio.run(call) == b"x"


async def party(function, router, me, delivered, **options):
    async def send(target, message):
        await anyio.sleep(0)
        router.send(me, target, message)

    receive = router.inboxes[me].get
    value = VALUE if me == 0 else None
    delivered[me] = await function(
        value, me=me, n=4, leader=0, send=send, receive=receive, **options
    )


@on_both_loops
@pytest.mark.parametrize(
    ("function", "up"), [(broadcast, 4), (Broadcasts(linger=0.01).broadcast, 3)]
)
def test_without_a_task_group_everything_is_done_at_the_return(backend, function, up):
    async def main():
        router, delivered = Router(4, AnyioInbox), {}
        tasks = len(anyio.get_running_tasks())
        async with anyio.create_task_group() as group:
            for me in range(up):
                group.start_soon(party, function, router, me, delivered)
        assert delivered == dict.fromkeys(range(up), VALUE)
        assert len(anyio.get_running_tasks()) == tasks
        assert up == 4 or router.bytes_sent > 4 * len(VALUE)

    anyio.run(main, backend=backend)


@on_both_loops
@pytest.mark.parametrize("in_group", [False, True])
def test_cancellation_closes_through_an_async_send(backend, in_group):
    async def main():
        router, delivered = Router(4, AnyioInbox, value_to_3), {}
        async with cancelled_at_exit() as group:

            async def run(me):
                lingers_in = group if in_group else None
                await party(NO_TIMERS.broadcast, router, me, delivered, task_group=lingers_in)

            for me in range(3):
                group.start_soon(run, me)
            await anyio.wait_all_tasks_blocked()
            assert len(delivered) == (3 if in_group else 0)
        with anyio.fail_after(DEADLINE):
            await party(NO_TIMERS.broadcast, router, 3, delivered)
        assert delivered[3] == VALUE

    anyio.run(main, backend=backend)


@on_both_loops
def test_the_patience_timer_does_not_interrupt_receive(backend):
    async def main():
        router, delivered = Router(4, AnyioInbox, value_to_3), {}
        inbox = router.inboxes[3]

        async def unsafe_to_cancel(get=inbox.get):
            item = await get()
            await anyio.sleep(0.002)
            taken.append(item)
            return item

        taken = []
        inbox.get = unsafe_to_cancel
        function = Broadcasts(patience=0.001, linger=NEVER).broadcast
        with anyio.fail_after(DEADLINE):
            async with anyio.create_task_group() as group:
                for me in range(4):
                    group.start_soon(party, function, router, me, delivered)
        assert delivered[3] == VALUE
        arrived = sum(target == 3 for _, target, _ in router.sent) - 1
        assert len(taken) + len(inbox._items) == arrived

    anyio.run(main, backend=backend)


@on_both_loops
def test_an_error_of_the_host_comes_out_as_it_is(backend):
    async def receive():
        raise anyio.EndOfStream

    async def main():
        with pytest.raises(anyio.EndOfStream):
            await broadcast(None, me=1, n=4, leader=0, send=None, receive=receive)
        with pytest.raises(TypeError, match="bytes or str, not NoneType"):
            await broadcast(None, me=0, n=4, leader=0, send=None, receive=receive)

    anyio.run(main, backend=backend)

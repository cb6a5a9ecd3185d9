"""A stand-in for each kind of host: pickling routers, and one way to run a party on any loop."""

import asyncio
import pickle
from contextlib import asynccontextmanager
from functools import partial
from hashlib import sha256

import anyio
import gevent
import pytest
from gevent.queue import Queue

FORMS = ["honeybadger", "dumbo", "mpc", "asyncio", "trio"]
NEVER = 10_000
"""Seconds on a timer that must not be what makes a test pass."""
DEADLINE = 60


class Router:
    """The inboxes of one instance. `lose(source, target, size)` picks messages to drop."""

    def __init__(self, n, make_inbox, lose=None):
        self.inboxes = [make_inbox() for _ in range(n)]
        self.lose = lose or (lambda *_: False)
        self.deaf = set()
        self.sent = []

    def send(self, source, target, message):
        data = pickle.dumps(message)
        self.sent.append((source, target, len(data)))
        if target not in self.deaf and not self.lose(source, target, len(data)):
            self.inboxes[target].put_nowait((source, pickle.loads(data)))

    def ends(self, party):
        return self.inboxes[party].get, partial(self.send, party)

    @property
    def bytes_sent(self):
        return sum(size for _, _, size in self.sent)


def dumbo_keys(n):
    coincurve = pytest.importorskip("coincurve")
    secrets = [coincurve.PrivateKey(sha256(bytes([i])).digest()) for i in range(n)]
    return [secret.public_key for secret in secrets], secrets


class Call:
    """One party's call. `kill` ends it as its host would."""

    done = False
    value = None


class GeventHost:
    """Its coroutines never suspend, so one test body serves gevent and the async loops."""

    inbox = Queue

    def __init__(self, form):
        self.keys = dumbo_keys(8) if form == "dumbo" else None

    def start(self, broadcasts, router, me, n, f, leader, value):
        def run():
            rest = leader, (lambda: value) if me == leader else None, *router.ends(me)
            if self.keys:
                keys = self.keys[0][:n], self.keys[1][me]
                call.value, _ = broadcasts.provablereliablebroadcast("sid", me, n, f, *keys, *rest)
            else:
                call.value = broadcasts.reliablebroadcast("sid", me, n, f, *rest)
            call.done = True

        call = Call()
        call.kill = partial(gevent.spawn(run).kill, block=False)
        return call

    async def until(self, condition):
        with gevent.Timeout(DEADLINE):
            gevent.sleep(0)
            while not condition():
                gevent.sleep(1e-4)


class AnyioInbox:
    def __init__(self):
        self._items = []
        self._arrived = anyio.Event()

    def put_nowait(self, item):
        self._items.append(item)
        self._arrived.set()

    async def get(self):
        while not self._items:
            self._arrived = anyio.Event()
            await self._arrived.wait()
        return self._items.pop(0)


class AsyncHost:
    inbox = AnyioInbox

    def __init__(self, form, group):
        self.form = form
        self.group = group

    def start(self, broadcasts, router, me, n, f, leader, value):
        receive, send = router.ends(me)
        value = value if me == leader else None

        async def run():
            if self.form == "mpc":
                arguments = "sid", me, n, f, leader, value, receive, send
                call.value = await broadcasts.aio_reliablebroadcast(*arguments)
            else:
                options = {"me": me, "n": n, "f": f, "leader": leader, "task_group": self.group}
                call.value = await broadcasts.broadcast(
                    value, sid="sid", send=send, receive=receive, **options
                )
            call.done = True

        async def run_in(scope):
            with scope:
                await run()

        call = Call()
        if self.form == "trio":
            scope = anyio.CancelScope()
            self.group.start_soon(run_in, scope)
            call.kill = scope.cancel
        else:
            call.kill = asyncio.create_task(run()).cancel
        return call

    async def until(self, condition):
        with anyio.fail_after(DEADLINE):
            for _ in range(50):
                await anyio.sleep(0)
                if condition():
                    return
            while not condition():
                await anyio.sleep(1e-3)


@asynccontextmanager
async def cancelled_at_exit():
    async with anyio.create_task_group() as group:
        yield group
        group.cancel_scope.cancel()


def run_on(form, scenario):
    """Run `await scenario(host)` on the loop that `form` is made for."""
    if form in ("honeybadger", "dumbo"):
        with pytest.raises(StopIteration):
            scenario(GeventHost(form)).send(None)
        return

    async def main():
        async with cancelled_at_exit() as group:
            await scenario(AsyncHost(form, group))

    anyio.run(main, backend="trio" if form == "trio" else "asyncio")


def on_every_host(scenario):
    """Make a test of `scenario(host)` for each form."""

    @pytest.mark.parametrize("form", FORMS)
    def test(form):
        run_on(form, scenario)

    return test


async def deliver(host, broadcasts, router, parties, value, n=4, f=1, leader=0):
    """Run `parties` until each has returned `value`."""
    calls = [host.start(broadcasts, router, me, n, f, leader, value) for me in parties]
    await host.until(lambda: all(call.done for call in calls))
    expected = value.encode() if isinstance(value, str) else value
    assert [call.value for call in calls] == [expected] * len(calls)
    assert all(type(call.value) is bytes for call in calls)

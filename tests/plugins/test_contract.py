"""What every form of the broadcast promises, on the loop that it is made for."""

import gc
import logging
import pickle
import sys
from random import Random

import anyio
import gevent
import pytest

from bbext_chain.crypto.bilinear import BilinearAccumulator, generate_key
from bbext_honeybadger import Broadcasts
from bbext_honeybadger._instance import Instance
from tests.plugins.host import FORMS, NEVER, Router, deliver, on_every_host, run_on

VALUE = Random(0).randbytes(60_000)
LARGE = len(VALUE) // 10
QUICK = Broadcasts(patience=0.001, linger=0.001)
NO_TIMERS = Broadcasts(patience=NEVER, linger=NEVER)


def value_to_3(source, target, size):
    return (source, target) == (0, 3) and size > len(VALUE)


def shards(router, source, target):
    sizes = [size for s, t, size in router.sent if (s, t) == (source, target)]
    return sum(LARGE < size < len(VALUE) for size in sizes)


def alive(kind):
    gc.collect()
    return {id(item) for item in gc.get_objects() if type(item) is kind}


@on_every_host
async def test_any_committee_and_value_with_f_parties_down(host):
    for n, f in (1, 0), (2, 0), (3, 0), (4, 0), (4, 1), (5, 1), (7, 1), (8, 2):
        for value in b"", "héllo", bytearray(b"abc"), VALUE:
            router = Router(n, host.inbox)
            await deliver(host, QUICK, router, range(f, n), value, n, f, leader=n - 1)


@on_every_host
async def test_every_mode_and_accumulator(host):
    for mode in "whole", "shards", "relay", "eager":
        for accumulator in "merkle", BilinearAccumulator(generate_key(4, 12345)):
            broadcasts = Broadcasts(mode=mode, accumulator=accumulator, linger=0)
            router = Router(4, host.inbox)
            await deliver(host, broadcasts, router, range(3), VALUE)
            in_shards = max(size for *_, size in router.sent) < len(VALUE)
            assert in_shards == (mode in ("shards", "relay"))


@on_every_host
async def test_in_relay_nobody_uploads_more_than_one_copy(host):
    router = Router(7, host.inbox)
    broadcasts = Broadcasts(mode="relay", patience=NEVER, linger=NEVER)
    await deliver(host, broadcasts, router, range(7), VALUE, n=7, f=2)
    assert router.bytes_sent < 6.3 * len(VALUE)
    for party in range(7):
        assert sum(size for source, _, size in router.sent if source == party) < 1.1 * len(VALUE)


@on_every_host
async def test_without_faults_the_value_is_sent_once_to_each_and_nothing_lingers(host):
    before = alive(Instance)
    router = Router(4, host.inbox)
    await deliver(host, NO_TIMERS, router, range(4), VALUE)
    await host.until(lambda: alive(Instance) <= before)
    assert router.bytes_sent < 3 * len(VALUE) + 4000


@on_every_host
async def test_a_party_that_the_leader_skips_is_served_on_request_after_the_others_return(host):
    broadcasts = Broadcasts(patience=0.001, linger=NEVER)
    router = Router(4, host.inbox, value_to_3)
    await deliver(host, broadcasts, router, range(3), VALUE)
    assert not shards(router, 1, 3)
    await deliver(host, broadcasts, router, [3], VALUE)


@on_every_host
async def test_closing_serves_a_party_whose_request_can_never_arrive(host):
    router = Router(4, host.inbox, value_to_3)
    await deliver(host, QUICK, router, range(3), VALUE)
    router.deaf = {0, 1, 2}
    await deliver(host, QUICK, router, [3], VALUE)


@on_every_host
async def test_with_no_lingering_the_closing_precedes_the_return(host):
    router = Router(4, host.inbox)
    await deliver(host, Broadcasts(linger=0), router, range(3), VALUE)
    assert [shards(router, source, 3) for source in range(3)] in ([0, 2, 1], [0, 2, 2])


@on_every_host
async def test_a_party_killed_before_it_delivers_still_passes_on_its_shard(host):
    def lose(source, target, size):
        """Party 3 gets one shard, its own, and nothing from party 2."""
        own_shard = source == 1 and shards(router, 1, 3) == 1
        return target == 3 and (source == 2 or (size > LARGE and not own_shard))

    router = Router(4, host.inbox, lose)
    await deliver(host, Broadcasts(linger=0), router, range(3), VALUE)
    call = host.start(NO_TIMERS, router, 3, 4, 1, 0, None)
    await host.until(lambda: any(source == 3 for source, *_ in router.sent))
    assert not shards(router, 3, 2)
    call.kill()
    await host.until(lambda: shards(router, 3, 2) == 1)
    assert not call.done


@on_every_host
async def test_a_killed_party_leaves_no_timer_behind(host):
    before = alive(Instance)
    router = Router(4, host.inbox, lambda _, target, size: target == 3 and size > LARGE)
    await deliver(host, Broadcasts(linger=0), router, range(3), VALUE)
    kill = host.start(NO_TIMERS, router, 3, 4, 1, 0, None).kill
    await host.until(lambda: any(source == 3 for source, *_ in router.sent))
    kill()
    del kill
    await host.until(lambda: alive(Instance) <= before)


@pytest.mark.parametrize("form", FORMS)
def test_junk_is_dropped_and_logged_once(form, caplog):
    well_formed = ("bbext/1", b"\x92\x91\x01\x91\x02")
    messages = [None, 7, (), ("bbext/1",), ("VAL", b"x", [], b"y"), ("bbext/1", "text")]
    messages += [("bbext/1", b""), ("bbext/1", b"\xc1\x1b[2J")]
    junk = [(3, message) for message in messages] + [None, (1,), (1, 2, 3)]
    junk += [(sender, well_formed) for sender in (-1, 4, 2**70, "1", None, 1.0, True, [])]
    junk += [(1, ("bbext/2", well_formed[1]))]

    async def scenario(host):
        router = Router(4, host.inbox)
        for item in junk * 3:
            router.inboxes[2].put_nowait(item)
        await deliver(host, QUICK, router, range(3), VALUE)

    with caplog.at_level(logging.WARNING, "bbext_honeybadger"):
        run_on(form, scenario)
    prefix = "broadcast 'sid' at party 2 dropped a message from "
    assert [message.removeprefix(prefix) for message in caplog.messages] == [
        "party 3: malformed",
        "an unknown sender: malformed",
        "an unknown sender: unknown-peer",
        "party 1: malformed",
    ]


@on_every_host
async def test_messages_are_plain_data_of_a_named_format(host):
    class Plain(Router):
        def send(self, source, target, message):
            assert (type(message), message[0], type(message[1])) == (tuple, "bbext/1", bytes)
            assert source != target
            super().send(source, target, list(pickle.loads(pickle.dumps(message))))

    await deliver(host, QUICK, Plain(4, host.inbox), range(4), b"value")


@on_every_host
async def test_one_failing_link_does_not_stop_the_closing(host):
    class Failing(Router):
        def send(self, source, target, message):
            if target == 5 and LARGE < len(message[1]) < len(VALUE):
                raise ConnectionError
            super().send(source, target, message)

    router = Failing(7, host.inbox)
    await deliver(host, QUICK, router, range(5), VALUE, n=7, f=2)
    await host.until(lambda: all(shards(router, source, 6) for source in range(1, 5)))


@pytest.mark.parametrize("form", FORMS)
def test_nothing_is_left_after_many_epochs_with_a_party_dead(form):
    value = bytes(range(200))

    def workers():
        if form in ("honeybadger", "dumbo"):
            return alive(gevent.Greenlet)
        return {task.id for task in anyio.get_running_tasks()}

    async def epoch(host, leader):
        router, unused = Router(4, host.inbox), Router(4, host.inbox)
        led_by_the_dead = host.start(QUICK, unused, leader, 4, 1, 3, None)
        await deliver(host, QUICK, router, range(3), value, leader=leader)
        router.deaf = {0, 1, 2}
        led_by_the_dead.kill()

    async def scenario(host):
        instances, running, references = alive(Instance), workers(), sys.getrefcount(value)
        for number in range(100):
            await epoch(host, number % 3)
        await host.until(lambda: alive(Instance) <= instances and workers() <= running)
        assert sys.getrefcount(value) == references

    run_on(form, scenario)

"""The neutral form with a predicate and a codec, and adkg's form over it."""

import asyncio
import json
from types import SimpleNamespace

import anyio
import pytest

from bbext_honeybadger import Broadcasts, broadcast
from tests.plugins.host import DEADLINE, NEVER, AnyioInbox, Router, cancelled_at_exit

VALUE = bytes(range(256)) * 40
PROMPT = Broadcasts(patience=0, linger=NEVER)
on_both_loops = pytest.mark.parametrize("backend", ["asyncio", "trio"])


def value_to_3(source, target, size):
    return target == 3 and size > len(VALUE)


def run(backend, options, value=VALUE, broadcasts=PROMPT, lose=None, delivering=4):
    """What each of four parties delivers with `options(me)`, and the messages that were sent."""
    router, delivered = Router(4, AnyioInbox, lose), {}

    async def party(me, group):
        receive, send = router.ends(me)
        links = {"send": send, "receive": receive, "task_group": group}
        delivered[me] = await broadcasts.broadcast(
            value if me == 0 else None, me=me, n=4, leader=0, **links, **options(me)
        )

    async def main():
        with anyio.fail_after(DEADLINE):
            async with cancelled_at_exit() as group:
                for me in range(4):
                    group.start_soon(party, me, group)
                await anyio.wait_all_tasks_blocked()
                while len(delivered) < delivering:
                    await anyio.sleep(1e-3)

    anyio.run(main, backend=backend)
    return delivered, router.sent


@on_both_loops
@pytest.mark.parametrize("mode", ["whole", "shards", "relay", "eager"])
def test_an_object_is_checked_once_by_each_party_and_comes_back(backend, mode):
    value, checked = {"block": [1, "é"]}, []

    def options(me):
        return {"codec": json, "predicate": lambda v: checked.append((me, v)) or True}

    assert run(backend, options, value, Broadcasts(mode=mode))[0] == dict.fromkeys(range(4), value)
    assert sorted(checked) == [(me, value) for me in range(4)]


async def refuse(value):
    return False


async def never_answer(value):
    await anyio.sleep_forever()


def fail(value):
    raise KeyError("\x1b[2J")


@on_both_loops
@pytest.mark.parametrize("predicate", [lambda _: False, refuse, never_answer, fail])
def test_a_party_does_not_vouch_unless_its_predicate_holds(backend, predicate, caplog):
    def options(me):
        return {"predicate": predicate if me >= 2 else bool}

    delivered, sent = run(backend, options, delivering=0)
    assert not delivered
    assert {source for source, *_ in sent} == {0, 1}
    assert ("party 2 does not vouch" in caplog.text) == (predicate is not never_answer)
    assert "\x1b" not in caplog.text


@on_both_loops
@pytest.mark.parametrize("predicate", [refuse, never_answer, fail])
@pytest.mark.parametrize("lose", [None, value_to_3])
def test_what_a_quorum_vouches_for_is_delivered_by_all(backend, predicate, lose):
    delivered, _ = run(backend, lambda me: {"predicate": predicate if me == 3 else bool}, lose=lose)
    assert delivered == dict.fromkeys(range(4), VALUE)


@on_both_loops
def test_a_value_that_does_not_decode_is_invalid(backend):
    raw = SimpleNamespace(dumps=bytes, loads=bytes)
    delivered, sent = run(backend, lambda me: {"codec": json if me else raw}, delivering=0)
    assert not delivered
    assert {source for source, *_ in sent} == {0}


@on_both_loops
def test_the_leaders_word_does_not_stand_in_for_the_check(backend):
    delivered, sent = run(backend, lambda me: {"predicate": refuse} if me else {}, delivering=0)
    assert not delivered
    assert {source for source, *_ in sent} == {0}


@on_both_loops
def test_a_committee_of_one_checks_its_own_value(backend):
    async def main():
        links = {"send": None, "receive": anyio.sleep_forever}
        with anyio.fail_after(DEADLINE):
            return await broadcast([0], me=0, n=1, leader=0, codec=json, predicate=bool, **links)

    assert anyio.run(main, backend=backend) == [0]


@pytest.mark.parametrize("value", [VALUE, "é" * len(VALUE)], ids=["bytes", "str"])
@pytest.mark.parametrize("lose", [None, value_to_3])
def test_adkgs_output_comes_once_and_after_the_predicate_has_ended(value, lose):
    events = {me: [] for me in range(4)}

    async def party(router, me, others_done):
        async def predicate(proposal):
            events[me].append(("checking", proposal))
            if me == 3:
                await others_done.wait()
            events[me].append("checked")
            return True

        def output(delivered):
            events[me].append(("output", delivered))
            if all(len(events[other]) == 3 for other in range(3)):
                asyncio.get_running_loop().call_later(0.01, others_done.set)

        receive, send = router.ends(me)
        mine = value if me == 0 else None
        return await PROMPT.aio_optqrbc("s", me, 4, 1, 0, predicate, mine, output, send, receive)

    async def main():
        router, others_done = Router(4, asyncio.Queue, lose), asyncio.Event()
        calls = asyncio.gather(*(party(router, me, others_done) for me in range(4)))
        assert await asyncio.wait_for(calls, DEADLINE) == [None] * 4
        assert len(asyncio.all_tasks()) == 1

    asyncio.run(main())
    assert list(events.values()) == [[("checking", value), "checked", ("output", value)]] * 4


def test_adkgs_form_raises_the_hosts_error_and_leaves_no_check_running():
    async def main():
        checking = asyncio.Event()

        async def predicate(value):
            checking.set()
            await asyncio.Event().wait()

        async def receive():
            await checking.wait()
            raise EOFError

        with pytest.raises(EOFError):
            await PROMPT.aio_optqrbc(
                "s", 0, 4, 1, 0, predicate, b"v", None, Router(4, asyncio.Queue).ends(0)[1], receive
            )
        await asyncio.sleep(0)
        assert len(asyncio.all_tasks()) == 1

    asyncio.run(main())

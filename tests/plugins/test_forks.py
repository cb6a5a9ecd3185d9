"""A fork that keeps a function's name and changes its contract is served, or left and named."""

import asyncio
import logging
import pickle

import gevent
import pytest
from gevent.queue import Queue

from bbext_honeybadger import Broadcasts, _trial, aio, install
from tests.plugins import forks
from tests.plugins.forks import ADKG, DUMBO, HONEYBADGER, MPC, PLAIN, PROVABLE, USUAL, at
from tests.plugins.host import DEADLINE, Router, dumbo_keys

lay_out = forks.lay_out

OBJECT = {"shares": [(1, 2**200)], "from": None}
PICKLE = "from pickle import dumps, loads\n"
BYTES_OR_TEXT = "m if isinstance(m, bytes) else m + ''"
UNLESS_BYTES = "m if isinstance(m, bytes) else dumps(m)"


def deliver(call):
    """What four parties return from `call(pid, receive, send)`, which must send our messages."""
    router = Router(4, Queue)

    def party(me):
        def send(target, message):
            assert message[0] == "bbext/1"
            router.send(me, target, message)

        return call(me, router.inboxes[me].get, send)

    return [g.get(timeout=DEADLINE) for g in [gevent.spawn(party, me) for me in range(4)]]


def swapped(lay_out, module, source):
    lay_out({module: source})
    assert not install().left
    return at(module, module.rpartition(".")[2])


def test_a_logger_is_taken_and_told(lay_out, caplog):
    function = swapped(lay_out, HONEYBADGER, forks.plain(f"{USUAL}, logger"))
    for logger in None, logging.getLogger("host"):
        with caplog.at_level(logging.INFO, "host"):
            values = deliver(
                lambda me, *links, log=logger: function("s", me, 4, 1, 0, lambda: "é", *links, log)
            )
        assert values == ["é".encode()] * 4
    assert caplog.messages == ["broadcast 's' from party 0 is delivered"] * 4


def test_arguments_are_taken_in_the_hosts_order_and_by_its_names(lay_out):
    parameters = "tag, pid, n, t, leader, input, send, *, recv"
    function = swapped(lay_out, HONEYBADGER, forks.plain(parameters, first="receive = recv"))

    def call(me, receive, send):
        return function("s", me, 4, t=1, leader=0, input=lambda: b"v", send=send, recv=receive)

    assert deliver(call) == [b"v"] * 4


@pytest.mark.parametrize(
    ("sent", "returned", "pairs"),
    [
        (UNLESS_BYTES, "loads(m)", [(OBJECT, OBJECT), (pickle.dumps(7), 7), (None, None)]),
        ("dumps(m)", "loads(m)", [(OBJECT, OBJECT), (b"\x80", b"\x80"), ("é", "é")]),
        ("m + m[:0]", "m", [(b"sv", b"sv"), ("é", "é"), ("", "")]),
    ],
)
def test_what_comes_back_is_what_the_host_would_return(lay_out, sent, returned, pairs):
    first = "given = input; input = lambda: given().encode() if type(given()) is str else given()"
    first = first if sent == UNLESS_BYTES else "pass"
    source = PICKLE + forks.plain(first=first, sent=sent, returned=returned)
    lay_out({HONEYBADGER: source})
    install()
    Broadcasts(linger=0).install()
    function = at(HONEYBADGER, PLAIN)
    for value, expected in pairs:
        values = deliver(lambda me, *links, v=value: function("s", me, 4, 1, 0, lambda: v, *links))
        assert values == [expected] * 4


def test_a_leader_that_marks_other_bytes_as_text_breaks_no_honest_party(lay_out):
    function = swapped(lay_out, HONEYBADGER, forks.plain(sent=BYTES_OR_TEXT))

    def call(me, *links):
        party = function if me else Broadcasts().reliablebroadcast
        return party("s", me, 4, 1, 0, lambda: b"s\xff", *links)

    assert deliver(call)[1:] == [b"\xff"] * 3


def test_a_provable_broadcast_of_objects_keeps_its_proof(lay_out):
    source = forks.provable(returned="pickle.loads(m), (sid, b'root', signatures[: N - f])")
    keys, secrets = dumbo_keys(4)
    function = swapped(lay_out, DUMBO, source.replace(forks.TEXT_AS_BYTES, "pickle.dumps(m)"))
    for value, (sid, _, signatures) in deliver(
        lambda me, *links: function("s", me, 4, 1, keys, secrets[me], 0, lambda: OBJECT, *links)
    ):
        assert (value, sid, len(signatures)) == (OBJECT, "s", 3)


def test_an_async_fork_stays_async(lay_out):
    source = forks.aio(", logger=None", value="dumps(input)", returned="loads(m)")
    function = swapped(lay_out, MPC, PICKLE + source)
    assert asyncio.iscoroutinefunction(function)
    assert asyncio.run(function("s", 0, 1, 0, 0, OBJECT, None, None)) == OBJECT


def test_a_callable_that_is_no_plain_function_is_served(lay_out):
    source = f"from functools import partial{forks.plain()}{PLAIN} = partial({PLAIN})"
    function = swapped(lay_out, HONEYBADGER, source)
    assert deliver(lambda me, *links: function("s", me, 4, 1, 0, lambda: b"v", *links))[3] == b"v"


def test_adkgs_form_is_swapped(lay_out):
    assert swapped(lay_out, ADKG, forks.validated()) == aio.optqrbc


AS_JSON = forks.plain(sent="json.dumps(m)", returned="json.loads(m)")
UNSERVED = [
    (HONEYBADGER, forks.plain(f"{USUAL}, predicate=None"), "it takes predicate, which ours"),
    (HONEYBADGER, forks.plain(f"{USUAL}, start, end"), "it takes start, which ours"),
    (HONEYBADGER, forks.plain(USUAL.replace("N,", "shard, N,")), "it takes shard, which ours"),
    (HONEYBADGER, f"def {PLAIN}(*sid): ...", "it takes *sid, which ours"),
    (HONEYBADGER, forks.plain(USUAL.replace(" f,", "")), "it does not take f"),
    (HONEYBADGER, f"{PLAIN} = None", "its arguments cannot be read"),
    (HONEYBADGER, forks.aio(""), "it is async"),
    (HONEYBADGER, forks.plain(first="input = (lambda v: lambda: v)(input)"), "a trial run fails"),
    (HONEYBADGER, forks.plain(returned="m, leader"), "it delivers (b'"),
    (HONEYBADGER, forks.plain(returned="m.decode()"), "it delivers '\\x01 ascii'"),
    (HONEYBADGER, forks.plain(returned="m if pid else None"), "it delivers None"),
    (HONEYBADGER, "import json" + AS_JSON, "it delivers"),
    # Objects come back, but nothing says that this host trusts a peer's pickle.
    (HONEYBADGER, forks.plain(sent="m"), "it delivers ['a list'"),
    (MPC, forks.plain(), "it is not async"),
    (MPC, forks.aio(value="await input()"), "a trial run fails with TypeError"),
    (DUMBO, forks.provable(returned="m"), "a proof of Dumbo's kind"),
    (DUMBO, forks.provable(returned="m, b'root'"), "a proof of Dumbo's kind"),
    (DUMBO, forks.provable(signed="(sid, leader, b'root')"), "a proof of Dumbo's kind"),
    (DUMBO, forks.provable().replace("N - f]", "2 * f + 1]"), "a proof of Dumbo's kind"),
    (DUMBO, forks.provable().replace("SK2.sign", "SK2.sign_share"), "fails with AttributeError"),
    (ADKG, forks.validated(check="True"), "does not await its predicate"),
]


@pytest.mark.parametrize(("module", "source", "reason"), UNSERVED, ids=range(len(UNSERVED)))
def test_any_other_contract_is_left_with_the_reason(lay_out, caplog, module, source, reason):
    if module == DUMBO:
        pytest.importorskip("coincurve")
    name = module.rpartition(".")[2]
    lay_out({module: source, "rbcbdtbft.core.rbcfastpath": f"from {DUMBO} import {PROVABLE}"})
    theirs = at(module, name)
    installed = install()
    assert (installed, installed.calls) == ({}, {})
    assert at(module, name) is theirs
    assert reason in installed.left[f"{module}.{name}"]
    assert f"left {module}.{name} as it is: " in caplog.text


@pytest.mark.parametrize(
    ("module", "source"),
    [(HONEYBADGER, forks.plain(first="receive()")), (MPC, forks.aio(value="await receive()"))],
)
def test_a_trial_that_is_stuck_ends(lay_out, monkeypatch, module, source):
    monkeypatch.setattr(_trial, "SECONDS", 0.01)
    lay_out({module: source})
    assert "does not end" in install().left[f"{module}.{PLAIN}"]

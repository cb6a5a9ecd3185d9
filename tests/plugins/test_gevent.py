"""What is particular to HoneyBadgerBFT and Dumbo."""

import logging
import pickle
from hashlib import sha256

import gevent
import pytest
from gevent.queue import Queue

import bbext_honeybadger
from bbext_honeybadger import Broadcasts, provablereliablebroadcast, reliablebroadcast
from tests.plugins.host import DEADLINE, NEVER, Router, dumbo_keys

VALUE = bytes(range(256)) * 40


def spawn(router, me, function=reliablebroadcast, input=lambda: VALUE):
    return gevent.spawn(function, "sid", me, 4, 1, 0, input if me == 0 else None, *router.ends(me))


def results(greenlets):
    return [greenlet.get(timeout=DEADLINE) for greenlet in greenlets]


def test_the_leader_sends_everything_before_it_first_yields():
    router = Router(4, Queue)
    leader = spawn(router, 0)
    gevent.sleep(0)
    leader.kill()
    assert results([spawn(router, me) for me in (1, 2, 3)]) == [VALUE] * 3


def test_the_leader_waits_for_its_input():
    router, proposals = Router(4, Queue), Queue()
    parties = [spawn(router, me, input=proposals.get) for me in range(4)]
    gevent.sleep(0)
    assert not router.sent
    proposals.put("late")
    assert results(parties) == [b"late"] * 4


@pytest.mark.parametrize("started", [False, True])
def test_a_killed_helper_closes(started):
    patient = Broadcasts(patience=NEVER, linger=NEVER).reliablebroadcast

    def call_and_kill(*arguments):
        helpers = []
        gevent.Greenlet.add_spawn_callback(helpers.append)
        try:
            patient(*arguments)
        finally:
            gevent.Greenlet.remove_spawn_callback(helpers.append)
        (helper,) = [h for h in helpers if h.spawning_greenlet() is gevent.getcurrent()][-1:]
        if started:
            gevent.sleep(0)
        helper.kill()

    router = Router(4, Queue, lambda _, target, size: target == 3 and size > len(VALUE))
    results([spawn(router, me, call_and_kill) for me in range(3)])
    assert results([spawn(router, 3, patient)]) == [VALUE]


def test_what_a_kill_interrupts_is_still_sent():
    router = Router(4, Queue)

    def send_then_yield(target, message):
        router.send(0, target, message)
        gevent.sleep(0)

    arguments = "sid", 0, 4, 1, 0, lambda: VALUE, router.inboxes[0].get, send_then_yield
    leader = gevent.spawn(reliablebroadcast, *arguments)
    gevent.sleep(0)
    assert len(router.sent) < 3
    leader.kill()
    assert results([spawn(router, me) for me in (1, 2, 3)]) == [VALUE] * 3


def prove(sid, parties, secrets=None, logger=None):
    router = Router(4, Queue)
    publics, honest = dumbo_keys(4)
    keys = dict(enumerate(honest)) | (secrets or {})
    head, value = (4, 1, publics), lambda: VALUE
    greenlets = [
        gevent.spawn(
            provablereliablebroadcast, sid, me, *head, keys[me], 0, value, *router.ends(me), logger
        )
        for me in parties
    ]
    return results(greenlets)


WORD = "".join(["ep", "och"])


@pytest.mark.parametrize("sid", ["sidA:0PRBC01", ("a", 1), (WORD, WORD), (WORD, "epoch")])
def test_the_proof_is_what_dumbo_checks(sid):
    publics, _ = dumbo_keys(4)
    for value, proof in prove(sid, range(3)):
        _, root, signatures = pickle.loads(pickle.dumps(proof))
        assert value == VALUE
        assert proof[0] is sid
        assert len({party for party, _ in set(signatures)}) == len(signatures) == 3
        digest = sha256(sha256(pickle.dumps((sid, root))).digest()).digest()
        assert all(publics[party].verify(signature, digest) for party, signature in signatures)


class NotDer:
    def sign(self, message):
        return b"not a signature"


@pytest.mark.parametrize("garbled", [False, True])
def test_a_false_signature_stays_out_of_the_proof(garbled, caplog):
    key = NotDer() if garbled else dumbo_keys(5)[1][4]
    for _, (_, _, signatures) in prove("sid", range(4), {0: key}):
        assert [party for party, _ in signatures] == [1, 2, 3]
    assert "party 0: bad-signature" in caplog.text


def test_the_hosts_logger_hears_of_the_delivery(caplog):
    with caplog.at_level(logging.INFO, "host"):
        prove("sid", range(4), logger=logging.getLogger("host"))
    assert caplog.messages.count("broadcast 'sid' from party 0 is delivered") == 4


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ((0, 3, 1, 0, None), ValueError, "t must be from 0 to 0"),
        ((0, 4, -1, 0, None), ValueError, "not -1"),
        ((0, 257, 1, 0, None), ValueError, "from 1 to 256"),
        ((4, 4, 1, 0, None), ValueError, "this party must be from 0 to 3"),
        ((0, 4, 1, 4, None), ValueError, "the leader must be from 0 to 3"),
        ((0, 4, 1, 0, b"value"), TypeError, "must be a function"),
        ((0, 4, 1, 0, lambda: 7), TypeError, "bytes or str, not int"),
    ],
)
def test_a_wrong_call_is_refused(arguments, error, text):
    with pytest.raises(error, match=text):
        reliablebroadcast("sid", *arguments, None, None)


def test_too_few_public_keys_are_refused():
    with pytest.raises(ValueError, match="a key for each of 4 parties"):
        provablereliablebroadcast("sid", 0, 4, 1, [], None, 0, None, None, None)


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"mode": "fast"}, "choose from eager, whole, shards, relay"),
        ({"accumulator": "bilinear"}, "dealer's key"),
        ({"patience": -1}, "patience must be"),
        ({"linger": float("inf")}, "linger must be"),
        ({"linger": float("nan")}, "linger must be"),
    ],
)
def test_wrong_settings_are_refused(settings, text):
    with pytest.raises(ValueError, match=text):
        bbext_honeybadger.Broadcasts(**settings)

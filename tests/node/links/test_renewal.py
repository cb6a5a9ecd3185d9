"""Links renew their TLS keys."""

from random import Random

import pytest
import trio

from bbext_node.links import connection, framing
from bbext_node.links.secure import SecureSocket
from tests.node.links.world import GREETING, greeting, until, until_closed


@pytest.fixture(autouse=True)
def quick_ticks(monkeypatch):
    monkeypatch.setattr(connection, "HEARTBEAT_SECONDS", 0.002)
    monkeypatch.setattr(connection, "SILENT_HEARTBEATS", 10**6)


def frames(events):
    """Small frames keep their order, and so do large ones."""
    return sorted((event[2] for event in events if event[0] == "frame"), key=is_large)


def is_large(frame):
    return len(frame) > framing.SMALL_FRAME_BYTES


async def test_no_frame_is_lost_while_keys_are_renewed_under_load(world, monkeypatch, seed):
    random, sent, sessions = Random(seed), ([], []), set()
    async with world.party(0) as (first, at_first), world.party(1) as (second, at_second):
        await at_first.wait_for("connect", 1)
        await at_second.wait_for("connect", 0)
        link = first._connections[1]._link
        # Whenever a renewal is due, and never so far beyond that as to end the link.
        monkeypatch.setattr(connection, "RENEWAL_BYTES", 2**40)
        while len(sessions) < 10:
            sessions.add(link._writing)
            link.bytes_under_keys = 2**40
            for me, links in enumerate((first, second)):
                while links.queued(1 - me) < 2**20 and random.random() < 0.7:
                    sent[me].append(random.randbytes(random.choice((1, 100, 20_000, 400_000))))
                    links.send(1 - me, sent[me][-1])
            await trio.sleep(random.choice((0, 0.001)))
        for own, events in zip(sent, (at_second, at_first), strict=True):
            await until(lambda own=own, events=events: len(events) > len(own))
            assert frames(events) == sorted(own, key=is_large)
            assert len(events) == len(own) + 1
        # Any number of bytes may have followed the last renewal, so one more comes on a quiet link.
        link.bytes_under_keys = 2**40
        await until(lambda: second._connections[0]._link.bytes_under_keys < 2**20)


async def test_keys_are_renewed_after_so_many_bytes_in_either_direction(world, monkeypatch):
    monkeypatch.setattr(connection, "RENEWAL_BYTES", 2**20)
    async with world.party(0) as (first, at_first), world.party(1) as (second, at_second):
        await at_second.wait_for("connect", 0)
        second.send(0, b"a" * 2**19)
        await at_first.wait_for("frame", 1, b"a" * 2**19)
        link = first._connections[1]._link
        before = link._newest
        assert link.bytes_under_keys > 2**19
        second.send(0, b"b" * 2**19)
        await until(lambda: link._reading is not before and link.may_begin_renewal)
        assert link.bytes_under_keys < 2**19
        assert [event[0] for event in at_first] == ["connect", "frame", "frame"]


@pytest.mark.parametrize("hello", [GREETING, greeting(renews=True)], ids=["cannot", "will-not"])
async def test_a_link_whose_peer_does_not_renew_ends_with_no_fault(world, monkeypatch, hello):
    monkeypatch.setattr(connection, "RENEWAL_BYTES", 10_000)
    async with world.party(1) as (links, events):
        stream = await world.dial(greeting=hello)
        await events.wait_for("connect", 0)
        links.send(0, bytes(20_000))
        with trio.fail_after(10):
            await until_closed(stream)
        await events.wait_for("disconnect", 0, False)
        assert "for new keys" in links.traffic[0].problem


async def test_an_older_peer_is_never_asked_to_renew(world, monkeypatch):
    monkeypatch.setattr(connection, "RENEWAL_BYTES", 10_000)
    monkeypatch.setattr("bbext_node.links.mesh.Greeting", older(connection.Greeting))
    monkeypatch.setattr(SecureSocket, "renew", None)
    async with world.party(0) as (first, events), world.party(1):
        await events.wait_for("connect", 1)
        first.send(1, bytes(10_000))
        await until(lambda: events.count(("connect", 1)) == 2)
        assert events[1] == ("disconnect", 1, False)


def older(make):
    return lambda renews, **fields: make(**fields)


async def test_a_renewal_that_is_no_handshake_ends_the_link(world):
    async with world.party(1) as (links, events):
        hello = greeting(renews=True) + framing.renewal(b"GET / HTTP/1.1")
        await until_closed(await world.dial(greeting=hello))
        await events.wait_for("disconnect", 0, False)
        assert "failed to renew" in links.traffic[0].problem

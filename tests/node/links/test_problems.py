"""What the operator is told when there is no link, and when two processes run one party."""

import errno
import resource

import pytest
import trio
from trio.testing import MockClock

from bbext_node.address import listen
from bbext_node.links import connection, handshakes
from bbext_node.links.health import STANDING_SECONDS, Health
from bbext_node.links.party import Party
from bbext_node.links.secure import Traffic
from tests.node.links.world import World, greeting, until, until_closed, until_problem

either_side = pytest.mark.parametrize(("me", "peer"), [(0, 1), (1, 0)], ids=["dials", "waits"])


@either_side
async def test_a_peer_that_is_down_is_named_until_it_links(world, inquiries, caplog, me, peer):
    async with world.party(me) as (links, events):
        problem = await until_problem(links, peer, "connection refused")
        assert problem.startswith(f"node {peer} at {world.addresses[peer]} ")
        assert caplog.messages == [problem]
        async with world.party(peer):
            await events.wait_for("connect", peer)
            assert links.traffic[peer].problem is None
        await events.wait_for("disconnect", peer, False)
        assert links.traffic[peer].problem


@either_side
async def test_a_wrong_certificate_is_named(world, inquiries, me, peer):
    async with world.party(peer, identity=2), world.party(me) as (links, _):
        await until_problem(links, peer, "certificate that is not a validator's of this chain")


@either_side
async def test_a_node_whose_own_certificate_is_refused_is_told(world, inquiries, me, peer):
    async with world.party(peer), world.party(me, identity=2) as (links, _):
        await until_problem(links, peer, "rejects this node's TLS certificate")


async def test_another_chain_is_named_on_both_sides(world):
    async with world.party(0) as (first, _), world.party(1, network_id=b"other") as (second, _):
        await until_problem(first, 1, "belongs to another chain")
        await until_problem(second, 0, "belongs to another chain")


async def test_a_port_that_says_nothing_is_named(world, monkeypatch):
    monkeypatch.setattr(handshakes, "HANDSHAKE_SECONDS", 0.02)
    with listen(world.addresses[1]):
        async with world.party(0) as (links, _):
            await until_problem(links, 1, "timed out")


async def test_the_wrong_node_at_an_address_is_named_and_keeps_its_own_link(tmp_path):
    world = World(tmp_path, 3)
    mistaken = [world.addresses[0], world.addresses[2], world.addresses[2]]
    async with world.party(2) as (_, events), world.party(0, addresses=mistaken) as (links, _):
        await until_problem(links, 1, "is the wrong node: node 2 answers")
        await events.wait_for("connect", 0)
        await until(lambda: links.refused_handshakes >= 3)
        assert events == [("connect", 0)]


async def test_a_party_learns_that_its_peer_dials_elsewhere(world, inquiries):
    mistaken = [world.addresses[0], world.spare]
    async with world.party(0, addresses=mistaken) as (_, events), world.party(1) as (links, _):
        problem = await until_problem(links, 0, "is up, but its dials do not reach this node")
        assert f"listens on {world.addresses[1]}" in problem
        assert events == []


@either_side
async def test_a_twin_is_named_once_and_takes_over_only_when_the_first_stops(
    world, inquiries, monkeypatch, caplog, me, peer
):
    monkeypatch.setattr(handshakes, "TWIN_RETRY_SECONDS", 0.01)
    monkeypatch.setattr(connection, "ANSWER_SECONDS", 1000)
    words, stop = f"two processes run node {me}", trio.Event()
    async with world.party(peer) as (links, events), trio.open_nursery() as nursery:

        async def first():
            async with world.party(me):
                await stop.wait()

        nursery.start_soon(first)
        await events.wait_for("connect", me)
        async with world.party(me, at=world.spare) as (twin, at_twin):
            for _ in range(3):
                twin.traffic[peer].problem = None
                await until_problem(twin, peer, "linked to another process")
            assert (events, at_twin) == ([("connect", me)], [])
            for side in (links, twin):
                (warning,) = side.warnings()
                assert words in warning
            assert caplog.text.count(words) == 2
            stop.set()
            if me < peer:
                await at_twin.wait_for("connect", peer)


async def test_a_restarted_party_replaces_its_half_dead_link(world, monkeypatch):
    monkeypatch.setattr(connection, "ANSWER_SECONDS", 0.02)
    monkeypatch.setattr(connection, "SILENT_HEARTBEATS", 1000)
    async with world.party(1) as (links, events), await world.dial():
        await events.wait_for("connect", 0)
        async with world.party(0):
            await until(lambda: len(events) == 3)
            assert events == [("connect", 0), ("disconnect", 0, False), ("connect", 0)]
            assert links.warnings() == []


async def test_a_process_that_dials_again_is_not_kept_waiting(world, monkeypatch):
    monkeypatch.setattr(connection, "ANSWER_SECONDS", 1000)
    monkeypatch.setattr(connection, "SILENT_HEARTBEATS", 1000)
    same = greeting(process=b"one")
    async with world.party(1) as (_, events), await world.dial(greeting=same):
        await events.wait_for("connect", 0)
        async with await world.dial(greeting=same):
            await until(lambda: len(events) == 3)


async def test_strangers_get_a_quarter_of_the_descriptors_and_push_out_only_each_other(
    world, monkeypatch
):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (16, 16))
    monkeypatch.setattr(handshakes, "HANDSHAKE_SECONDS", 1000)
    async with world.party(1) as (links, _):
        lone = await trio.open_tcp_stream(*world.addresses[1], local_address="127.0.0.2")
        crowd = [await trio.open_tcp_stream(*world.addresses[1]) for _ in range(10)]
        for stream in crowd[:7]:
            await until_closed(stream)
        assert links.refused_handshakes == 7
        for stream in (lone, *crowd[7:]):
            assert not stream.socket.is_readable()
            await stream.aclose()


async def test_a_lack_of_descriptors_is_a_warning_and_passes(world, monkeypatch, caplog):
    failures, accept = [errno.EMFILE, errno.ENFILE], trio.SocketListener.accept

    async def failing(self):
        if failures:
            raise OSError(failures.pop(), "Too many open files")
        return await accept(self)

    monkeypatch.setattr(trio.SocketListener, "accept", failing)
    async with world.party(1) as (links, events):
        await until(lambda: not failures)
        async with world.party(0):
            await events.wait_for("connect", 0)
        assert "Too many open files" in links.warnings()[0]
        assert caplog.text.count("Too many open files") == 1


def test_the_log_is_bounded_and_warnings_lapse(world, caplog):
    async def an_hour_of(causes):
        caplog.clear()
        health = Health({1: Party("node 1", b"", world.addresses[1], True)}, {1: Traffic()})
        for second in range(3600):
            health.unlinked(1, causes(second), log=True)
            health.warn("twin", "a twin")
            clock.jump(1)
        assert health.warnings() == ["a twin"]
        clock.jump(STANDING_SECONDS)
        assert health.warnings() == []
        return len(caplog.messages) - 1

    clock = MockClock()
    assert trio.run(an_hour_of, lambda _: "is down", clock=clock) == 12
    assert trio.run(an_hour_of, str, clock=clock) == 62

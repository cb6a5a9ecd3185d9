"""The peer links on real loopback sockets."""

import ssl

import pytest
import trio

from bbext_node.links import connection, handshakes, listener, mesh
from bbext_node.links.tls import pinned_context
from tests.node.links.world import GREETING, NETWORK, greeting, until_closed


async def test_frames_pass_both_ways_and_the_link_returns_after_a_restart(world):
    large = bytes(range(256)) * 4096
    async with world.party(0) as (first, at_first):
        for _ in range(2):
            async with world.party(1) as (second, at_second):
                await at_first.wait_for("connect", 1)
                await at_second.wait_for("connect", 0)
                first.send(1, large)
                second.send(0, b"small")
                await at_second.wait_for("frame", 0, large)
                await at_first.wait_for("frame", 1, b"small")
            await at_first.wait_for("disconnect", 1, False)
            at_first.clear()
            first.send(1, large)
            assert first.queued(1) == 0


async def test_only_members_of_this_network_get_past_the_handshake(world):
    anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    anonymous.check_hostname, anonymous.verify_mode = False, ssl.CERT_NONE
    old = pinned_context(world.pems[0], world.certificates, server=False)
    old.minimum_version = old.maximum_version = ssl.TLSVersion.TLSv1_2
    stranger, itself = (
        pinned_context(world.pems[party], world.certificates, server=False) for party in (2, 1)
    )
    async with world.party(1) as (links, events):
        for context in (anonymous, old, stranger, itself):
            await until_closed(await world.dial(context))
        await until_closed(await world.dial(greeting=greeting(network=b"x" * 32)))
        assert (events, links.refused_handshakes) == ([], 5)


async def test_each_side_learns_the_others_rules(world):
    async with world.party(0, rules=3) as (first, at_first):
        assert first.traffic[1].rules is None
        async with world.party(1) as (second, at_second):
            await at_first.wait_for("connect", 1)
            await at_second.wait_for("connect", 0)
            assert (first.traffic[1].rules, second.traffic[0].rules) == (0, 3)


async def test_a_later_release_links_at_the_highest_common_version(world, monkeypatch):
    monkeypatch.setattr(mesh, "HIGHEST_VERSION", 3)
    later = greeting(highest=5, novelty=[1, {"a": b"b"}])
    async with world.party(1) as (links, events), await world.dial(greeting=later):
        await events.wait_for("connect", 0)
        assert links.traffic[0].version == 3


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        (b"BBP1" + NETWORK, "runs peer protocol 1, and this node runs 2; upgrade it"),
        (greeting(lowest=3, highest=4), "runs peer protocol 3 to 4, and this node runs 2; upgrade"),
        (greeting(network=b"x" * 32), "belongs to another chain"),
        (greeting(rules=-1), "sent a greeting that cannot be read"),
        (b"BBPV\0\1\xc1", "sent a greeting that cannot be read"),
        (b"GET / HTTP/1.1", "sent a greeting that cannot be read"),
    ],
)
async def test_a_member_that_cannot_link_is_refused_by_name(world, caplog, sent, cause):
    async with world.party(1) as (links, events):
        for _ in range(2):
            await until_closed(await world.dial(greeting=sent))
        assert links.traffic[0].problem.startswith(f"node 0 at {world.addresses[0]} {cause}")
        assert caplog.text.count(cause) == 1
        assert (events, links.traffic[0].rules) == ([], None)


@pytest.mark.parametrize("impostor", [0, 2])
async def test_a_dialler_refuses_another_identity_at_a_members_address(world, impostor):
    async with world.party(1, identity=impostor), world.party(0) as (links, events):
        while not (links.refused_handshakes or events):
            await trio.sleep(0.01)
        assert events == []


async def test_idle_strangers_cannot_keep_a_member_out(world, monkeypatch):
    monkeypatch.setattr(listener, "MAX_HANDSHAKES", 4)
    monkeypatch.setattr(handshakes, "HANDSHAKE_SECONDS", 1000)
    async with world.party(1) as (_, events):
        idle = [await trio.open_tcp_stream(*world.addresses[1]) for _ in range(10)]
        await until_closed(idle[0])
        async with world.party(0):
            await events.wait_for("connect", 0)
        for stream in idle:
            await stream.aclose()


async def test_a_member_that_breaks_the_framing_is_dropped_and_named(world):
    async with world.party(1) as (_, events):
        await until_closed(await world.dial(greeting=GREETING + b"\1\xff\xff\xff"))
        await events.wait_for("disconnect", 0, True)


async def test_a_member_that_never_reads_loses_its_queue(world):
    async with world.party(1) as (links, events), await world.dial():
        await events.wait_for("connect", 0)
        for _ in range(100):
            links.send(0, bytes(2**20))
            assert links.queued(0) <= 2**22 + 2**20
        await events.wait_for("disconnect", 0, False)


async def test_a_silent_member_is_dropped(world, monkeypatch):
    monkeypatch.setattr(connection, "HEARTBEAT_SECONDS", 0.01)
    async with world.party(1) as (_, events), await world.dial():
        await events.wait_for("disconnect", 0, False)

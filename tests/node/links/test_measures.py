"""What a link measures: the round trip, the peer's clock and its own speed."""

import logging
import socket
import struct
import time
from datetime import datetime
from types import SimpleNamespace

import pytest
import trio
from trio.testing import MockClock

from bbext_node.links import heartbeat as heartbeats
from bbext_node.links import mesh, tls
from bbext_node.links.framing import PIECE_BYTES, FramingError, Unpacker, heartbeat
from bbext_node.links.health import Health
from bbext_node.links.heartbeat import Heartbeat
from bbext_node.links.pacing import piece_for
from bbext_node.links.party import Party
from bbext_node.links.secure import Traffic
from tests.node.links.world import World, until

YEAR = 365.25 * 86400


def test_the_round_trip_is_the_least_recent_one_and_cannot_be_forged():
    async def main():
        traffic = Traffic()
        mine, theirs = Heartbeat(traffic, lambda _: None), Heartbeat(Traffic(), lambda _: None)
        theirs.due, answer = False, bytes(16)

        def beat(seconds):
            nonlocal answer
            mine.due = True
            theirs.on_heartbeat(mine.take()[4:])
            for forged in (answer, bytes(16), b""):
                mine.on_heartbeat(forged)
            clock.jump(seconds)
            mine.on_heartbeat(answer := theirs.take()[4:])
            return traffic.round_trip

        assert [beat(seconds) for seconds in (4, 2, 8)] == [4, 2, 2]
        assert [beat(8) for _ in range(15)][-1] == 8

    clock = MockClock()
    trio.run(main, clock=clock)


def test_heartbeats_survive_any_cut_and_have_three_sizes():
    bodies, heard = [b"", b"q" * 8, b"a" * 16], []
    unpacker = Unpacker(1, heard.append)
    for byte in b"".join(map(heartbeat, bodies)):
        assert list(unpacker.feed(bytes([byte]))) == []
    assert heard == bodies
    with pytest.raises(FramingError):
        list(unpacker.feed(heartbeat(bytes(9))))


async def test_a_new_link_is_measured_without_waiting_for_a_heartbeat(world, monkeypatch):
    monkeypatch.setattr("bbext_node.links.connection.HEARTBEAT_SECONDS", 1000)
    async with world.party(0) as (first, _), world.party(1) as (second, _):
        for traffic in (first.traffic[1], second.traffic[0]):
            assert await until(lambda t=traffic: t.round_trip) > 0
        assert first.warnings() == second.warnings() == []


async def test_a_clock_that_is_years_off_is_one_warning_until_it_is_set(world, monkeypatch, caplog):
    monkeypatch.setattr("bbext_node.links.connection.HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr("bbext_node.links.connection.SILENT_HEARTBEATS", 1000)
    off, layout = [3 * YEAR], heartbeats._ANSWER
    skewed = SimpleNamespace(
        pack=lambda question, _: layout.pack(question, round((time.time() + off[0]) * 1e6)),
        unpack=layout.unpack,
    )
    monkeypatch.setattr(heartbeats, "_ANSWER", skewed)
    async with world.party(0) as (links, _), world.party(1):
        (warning,) = await until(links.warnings)
        assert warning.startswith("the clock of node 1 is 3.0 years ahead of this node's")
        assert links.traffic[1].clock_offset == pytest.approx(3 * YEAR, abs=60)
        off[0] = 0
        await until(lambda: not links.warnings())
        assert caplog.text.count("the clock of node 1") == 1


async def test_a_node_whose_clock_differs_from_most_is_told_that_it_is_its_own():
    traffic = {peer: Traffic(clock_offset=-7200.0 - peer) for peer in (1, 2, 3)}
    health = Health({i: Party(f"node {i}", b"", ("host", 1), True) for i in range(4)}, traffic)
    health.check_clock(1, doubt=0.1)
    assert "2.0 hours behind this node's; most nodes agree with it" in health.warnings()[0]
    traffic[2].clock_offset = 0.0
    health.check_clock(1, doubt=0.1)
    assert "check the time on both machines" in health.warnings()[0]
    health.check_clock(1, doubt=7200)
    assert health.warnings() == []


@pytest.mark.parametrize("years", [(1990, 1991), (9000, 9001)])
async def test_links_ignore_the_dates_of_pinned_certificates(tmp_path, monkeypatch, years):
    moved = dict(zip((2000, 9999), years, strict=True))
    monkeypatch.setattr(tls, "datetime", lambda year, *a, **k: datetime(moved[year], *a, **k))
    world = World(tmp_path)
    async with world.party(1), world.party(0) as (links, events):
        await until(lambda: events or links.refused_handshakes)
        assert events == [("connect", 1)]


@pytest.mark.parametrize(
    ("window", "pace", "piece"),
    [
        (1000, 250_000, 4096),
        (17, 10**9, 4096),
        (1000, 2_000_000, 49_152),
        (10**5, 2**64 - 1, PIECE_BYTES),
        (0, 0, PIECE_BYTES),
    ],
)
def test_a_piece_takes_a_fortieth_of_a_second(window, pace, piece):
    info = bytearray(112)
    for offset, kind, value in ((16, "I", 1448), (68, "I", 10**5), (80, "I", window)):
        struct.pack_into(kind, info, offset, value)
    struct.pack_into("Q", info, 104, pace)
    assert piece_for(bytes(info)) == piece


async def test_the_operator_chooses_the_congestion_control(world, caplog):
    caplog.set_level(logging.INFO, mesh.__name__)
    # Linux allows Reno to every user.
    async with world.party(0, congestion_control="reno") as (links, events), world.party(1):
        await events.wait_for("connect", 1)
        tcp = links._connections[1]._link.tcp
        assert tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 5) == b"reno\0"
        assert caplog.text.count("links use the congestion control reno") == 1
        assert links.warnings() == []


async def test_a_congestion_control_that_is_not_there_is_a_warning(world):
    async with world.party(0, congestion_control="none_such") as (links, events), world.party(1):
        await events.wait_for("connect", 1)
        assert "peers.congestion_control is none_such, but links use" in links.warnings()[0]


async def test_among_many_links_each_is_measured_seldom_but_never_falls_silent(world, monkeypatch):
    monkeypatch.setattr("bbext_node.links.connection.HEARTBEAT_SECONDS", 1000)
    async with world.party(1) as (links, events), await world.dial() as stream:
        await events.wait_for("connect", 0)
        for _ in ("greeting", "first question"):
            await stream.receive_some()
        heard, sizes = [], []
        unpacker, link = Unpacker(1, heard.append), links._connections[0]
        for _ in range(9):
            # As if its last question had been answered.
            link._heartbeat._question, link._silent_ticks = None, 0
            before = links.traffic[0].bytes_sent
            link.tick(64)
            await trio.testing.wait_all_tasks_blocked()
            if links.traffic[0].bytes_sent > before:
                list(unpacker.feed(await stream.receive_some()))
            sizes.append([len(body) for body in heard])
            heard.clear()
    assert sizes[1:] == [[0], [], [8], [], [0], [], [8], []]

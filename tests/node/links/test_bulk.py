"""A far link's second connection, for large frames."""

import pytest

from bbext_node.links import connection, framing, pacing
from tests.node.links.world import greeting, until, until_closed

LARGE = bytes(100_000)


@pytest.fixture(autouse=True)
def far(monkeypatch):
    monkeypatch.setattr(pacing, "_NEAR_SECONDS", 0)


async def paired(*meshes):
    def find():
        mains = [mesh._connections.get(1 - mesh.me) for mesh in meshes]
        return all(main and main.bulk for main in mains) and mains

    return await until(find)


async def test_large_frames_take_the_bulk_connection_unless_they_are_urgent(world):
    async with world.party(0) as (first, _), world.party(1) as (second, events):
        main, _ = await paired(first, second)
        first.send(1, LARGE + b"1")
        first.send(1, LARGE + b"2", urgent=True)
        first.send(1, b"small")
        for frame in LARGE + b"1", LARGE + b"2", b"small":
            await events.wait_for("frame", 0, frame)
        assert [link._link.bytes_sent // len(LARGE) for link in (main, main.bulk)] == [1, 1]
        assert first.traffic[1].bytes_sent // len(LARGE) == 2
        assert first._connections[1]._uplink.pacers == {main.bulk._pacer}
        assert events.count(("connect", 0)) == 1


async def test_the_link_ends_with_its_bulk_connection_so_that_frames_are_sent_again(world):
    async with world.party(0) as (first, at_first), world.party(1) as (second, at_second):
        old, _ = await paired(first, second)
        await old.bulk._link.tcp.send_eof()
        await at_first.wait_for("disconnect", 1, False)
        await at_second.wait_for("disconnect", 0, False)
        assert old not in await paired(first, second)


async def test_a_silent_bulk_connection_ends_the_link(world, monkeypatch):
    monkeypatch.setattr(connection, "HEARTBEAT_SECONDS", 0.02)
    async with world.party(0) as (first, _), world.party(1) as (second, events):
        mute, hearer = await paired(first, second)
        mute.bulk.tick = hearer.bulk._write_piece = lambda _: True
        await events.wait_for("disconnect", 0, False)
        assert "silent" in hearer.ending


async def test_a_near_link_has_one_connection(world, monkeypatch):
    monkeypatch.setattr(pacing, "_NEAR_SECONDS", 10)
    async with world.party(0) as (first, at_first), world.party(1) as (_, events):
        await at_first.wait_for("connect", 1)
        first.send(1, LARGE)
        await events.wait_for("frame", 0, LARGE)
        await until(lambda: first.traffic[1].round_trip)
        assert first._connections[1].bulk is None


async def test_only_the_linked_process_gets_a_bulk_connection_and_only_one(world):
    own, other = (greeting(process=name, bulk=True) for name in (b"own", b"other"))
    async with world.party(1) as (mesh, events):
        await until_closed(await world.dial(greeting=own))
        async with await world.dial(greeting=greeting(process=b"own")):
            await events.wait_for("connect", 0)
            await until_closed(await world.dial(greeting=other))
            async with await world.dial(greeting=own) as bulk:
                await until(lambda: mesh._connections[0].bulk)
                await until_closed(await world.dial(greeting=own))
                assert events == [("connect", 0)]
                await bulk.send_all(b"\xff" * framing.QUESTION_BYTES)
                await events.wait_for("disconnect", 0, True)

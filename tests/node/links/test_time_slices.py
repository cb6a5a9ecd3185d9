"""Whatever a peer sends, its link's reader leaves the event loop to the other tasks."""

from unittest.mock import Mock, patch

import pytest
import trio

from bbext_node.links.connection import Connection
from bbext_node.links.framing import HEARTBEAT
from bbext_node.links.pacing import Uplink
from bbext_node.links.secure import Traffic
from bbext_node.links.time_slices import STEPS_PER_SECOND

SMALL = (100).to_bytes(4) + bytes(100)
RECORD, OVERHEAD = 2**14, 22


def part(size):
    return (1 << 24 | size).to_bytes(4) + bytes(size)


async def read(reads, record=RECORD):
    """Whether the reader gave way before each of `reads`, which come in records of that size."""
    gave_way, traffic, left = [], Traffic(), iter(reads)
    passes = seen = 0

    def receive():
        nonlocal seen
        if (data := next(left, None)) is None:
            raise ConnectionResetError
        gave_way.append(not gave_way or passes > seen)
        seen = passes
        traffic.bytes_received += len(data) + OVERHEAD * (len(data) // record + 1)
        return memoryview(data)

    async def keep_reading(_, read_slice):
        nonlocal passes
        passes += 1
        while read_slice():
            passes += 1

    async def sleep(seconds, sleep=trio.sleep):
        nonlocal passes
        passes += 1
        await sleep(seconds)

    with trio.socket.socket() as socket, patch("trio.sleep", sleep):
        tcp, poller = trio.SocketStream(socket), Mock(keep_reading=keep_reading)
        link = Mock(tcp=tcp, traffic=traffic, receive=receive, has_unread=False)
        connection = Connection(link, Mock(), print, poller, Uplink(), 2**30, 0)
        with connection._scope:
            await connection._read(len)
    return gave_way


async def test_a_large_frame_is_read_a_mebibyte_at_a_time(autojump_clock):
    assert await read([SMALL + part(2**18)] * 200) == [True, False, False, False] * 50
    assert trio.current_time() == 0


@pytest.mark.parametrize(
    ("data", "record"),
    [(SMALL * 500 + part(1), RECORD), (part(1) * 10_000, RECORD), (part(2000), 1), (b"", RECORD)],
    ids=["small frames", "small pieces", "small records", "no plaintext"],
)
async def test_what_is_dear_for_its_size_ends_a_time_slice(autojump_clock, data, record):
    assert await read([part(10), *[data] * 3], record) == [True, False, True, True]


@pytest.mark.parametrize(
    ("data", "record"), [(HEARTBEAT * 5000, RECORD), (part(5000), 1)], ids=["pieces", "records"]
)
async def test_a_flood_is_read_at_a_bounded_rate(autojump_clock, data, record):
    await read([data] * 20, record)
    assert trio.current_time() == pytest.approx(100_000 / STEPS_PER_SECOND - 1, rel=0.01)

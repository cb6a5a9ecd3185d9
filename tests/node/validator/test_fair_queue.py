"""Large requests wait for room in the lane, and small ones do not wait for them."""

import pytest
import trio
import trio.testing

from bbext_node import tuning
from bbext_node.chain.fair_queue import FairQueue
from tests.node.validator.test_batcher import without_lanes

BULK = 500_000


@pytest.fixture
def engine():
    return "fast"


class Line:
    def __init__(self, nursery, max_bytes=10**9):
        self.queue, self.passed, self._nursery = FairQueue(max_bytes), [], nursery
        self.queue.on_wait = lambda: None

    async def join(self, name, size=BULK, seconds=60):
        async def wait():
            await self.queue.wait(name[0].encode(), size, seconds)
            self.passed.append(name)

        self._nursery.start_soon(wait)
        await trio.testing.wait_all_tasks_blocked()

    async def release(self, count):
        for _ in range(count):
            self.queue.release(1)
            await trio.testing.wait_all_tasks_blocked()


async def test_signers_take_turns_and_a_shorter_request_overtakes(nursery):
    line = Line(nursery)
    for name in "a1", "a2", "a3", "a4", "b1", "b2":
        await line.join(name)
    await line.release(2)
    await line.join("a-short", 10_000)
    await line.join("a-tiny", 100)
    await line.release(5)
    assert line.passed == ["a1", "b1", "a-tiny", "a-short", "a2", "b2", "a3", "a4"]


async def test_a_stream_of_short_requests_starves_no_long_one(nursery):
    line = Line(nursery)
    await line.join("a")
    for _ in range(11):
        await line.join("b", BULK // 10)
        await line.release(1)
    assert "a" in line.passed


async def test_requests_that_are_on_their_way_take_up_the_room(nursery):
    line = Line(nursery)
    for name in "abc":
        await line.join(name)
    line.queue.release(BULK + 1)
    line.queue.release(BULK + 1)
    assert line.queue.waiting_bytes == BULK


async def test_a_full_queue_and_an_ended_wait_let_requests_go_on(nursery, mock_clock):
    line = Line(nursery, max_bytes=2 * BULK)
    for name, seconds in ("a", 60), ("b", 60), ("c", 5):
        await line.join(name, seconds=seconds)
    assert line.passed == ["a"]
    mock_clock.jump(5)
    await trio.testing.wait_all_tasks_blocked()
    assert (line.passed, line.queue.waiting_bytes) == (["a", "c"], BULK)


async def offer(net, node, size, wait=60):
    tx, admission = net.author.put("k", bytes(size)), net.nodes[node].chain.admission
    await admission.accept_in_turn(await admission.check([tx]), wait)
    return tx


async def test_a_small_write_does_not_wait_for_another_clients_backlog(net, autojump_clock):
    net.uplinks[0] = 6 * BULK
    async with trio.open_nursery() as nursery:
        for _ in range(16):
            nursery.start_soon(offer, net, 0, BULK)
        await trio.sleep(1)
        small = await offer(net, 0, 10)
        assert await net.nodes[0].chain.wait_for([small.id], 2)
        assert net.nodes[0].chain.admission.fair_queue.waiting_bytes > 4 * BULK
    await net.until(lambda: not len(net.nodes[0].chain.mempool))


@pytest.mark.parametrize("quorum", [False, True])
async def test_requests_reach_the_disk_while_nothing_commits(net, quorum, autojump_clock):
    if quorum:
        net.nodes[0].validator.lanes.own.window = 1
        net.filters[0] = without_lanes
    else:
        await net.kill(2, 3)
    with trio.fail_after(4 * tuning.RETRANSMIT_SECONDS if quorum else 0.1):
        async with trio.open_nursery() as nursery:
            for _ in range(8):
                nursery.start_soon(offer, net, 0, BULK)
    assert len(net.nodes[0].chain.mempool) == 8

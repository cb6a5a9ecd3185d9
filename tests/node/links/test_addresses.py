"""A party that has left its address is found at another one that the operator lists."""

import pytest
import trio

from bbext_node.address import Address
from bbext_node.links import locator
from bbext_node.links.locator import Locator
from bbext_node.links.party import Party, fallback_addresses
from tests.node.links.test_parties import News, parties
from tests.node.links.world import World, until, until_problem

OLD, NEW, ELSEWHERE = (Address(f"{name}.test", 1) for name in ("old", "new", "elsewhere"))


@pytest.fixture
def probes(monkeypatch):
    monkeypatch.setattr(locator, "PROBE_SECONDS", 0.02)


def test_every_listed_address_is_a_fallback_but_a_present_founders_own():
    listed = [Address("host.test", port) for port in range(1, 7)]
    places = {0: listed[0], 1: NEW, 2: None, 4: listed[4]}
    known = {i: Party("", b"", address, True) for i, address in places.items()}
    assert fallback_addresses(listed, 4, known) == listed[1:]


async def test_parties_that_have_moved_are_found_with_no_word_of_the_tries(
    tmp_path, world, probes, caplog
):
    world = World(tmp_path, 3)
    listed = [*world.addresses, world.addresses[0], world.second_spare, world.spare]
    async with (
        world.party(0, addresses=listed) as (first, at_first),
        world.party(1, at=world.spare, addresses=listed) as (second, at_second),
    ):
        await at_first.wait_for("connect", 1)
        await until_problem(first, 2, "put its new address into peers.addresses")
        async with world.party(2, at=world.second_spare, addresses=listed) as (third, at_third):
            await at_third.wait_for("connect", 0)
            await at_third.wait_for("connect", 1)
            await at_first.wait_for("connect", 2)
            assert at_first == [("connect", 1), ("connect", 2)]
            assert at_second.count(("connect", 0)) == 1
            assert [links.refused_handshakes for links in (first, second, third)] == [0, 0, 0]
    assert f"node 1 does not answer at {world.addresses[1]}, and was found at {world.spare}" in (
        caplog.messages
    )
    assert "wrong node" not in caplog.text


async def test_a_founder_is_found_at_its_listed_address_when_its_card_is_wrong(world, probes):
    async with world.party(0) as (links, events):
        links.link_with(parties(world, 0, address=world.spare))
        await until_problem(links, 1, f"at {world.spare} is not reachable")
        async with world.party(1):
            await events.wait_for("connect", 1)


async def test_a_party_is_found_again_when_it_moves_on_and_when_it_moves_back(world, probes):
    listed = [*world.addresses, world.spare, world.second_spare]
    async with world.party(0, addresses=listed) as (_, events):
        for address in (world.spare, world.second_spare, world.addresses[1]):
            async with world.party(1, at=address):
                await events.wait_for("connect", 1)
            await events.wait_for("disconnect", 1, False)
            events.clear()


async def test_a_party_that_has_moved_and_knows_nobody_is_told_the_news(world, probes):
    heard, told = News([b"old"]), News([b"old", b"new"])
    async with world.party(1, at=world.spare, news=heard) as (links, _):
        links.link_with({1: parties(world, 1)[1]})
        listed = [*world.addresses, world.spare]
        async with world.party(0, addresses=listed, news=told) as (other, _):
            await until_problem(other, 1, f"has moved to {world.spare}, and rejects this node's")
            await until(lambda: heard == told)


async def test_a_party_that_has_moved_learns_whose_list_lacks_its_address(world, inquiries):
    async with world.party(0), world.party(1, at=world.spare) as (links, _):
        await until_problem(links, 0, "put this node's address into peers.addresses there")


class Places(dict):
    """Party 0's locator, and who answers at each address. Party 1's own address is `OLD`."""

    def __init__(self, nursery, answers):
        super().__init__(answers)
        self.linked, self.probed = set(), []
        self.locator = Locator(0, [ELSEWHERE, OLD, NEW], 2, self.linked, self._probe)
        self.locator.seek({0: Party("", b"", ELSEWHERE, False), 1: Party("", b"", OLD, True)})
        nursery.start_soon(self.locator.run)

    async def _probe(self, address, _):
        self.probed.append(address)
        party = self.get(address)
        await trio.sleep(1)
        return party


async def test_a_relay_at_a_fallback_address_is_not_preferred_to_a_partys_own(
    nursery, autojump_clock
):
    places = Places(nursery, {NEW: 1})
    await trio.sleep(10)
    assert await places.locator.locate(1, 0) == NEW
    places[OLD] = 1
    assert await places.locator.locate(1, 0) == OLD


async def test_a_relay_cannot_use_an_answer_from_before_a_partys_restart(nursery, autojump_clock):
    places = Places(nursery, {NEW: 1})
    await trio.sleep(locator.PROBE_SECONDS + 0.5)
    places.clear()
    places.locator.on_disconnect(1)
    await trio.sleep(1)
    assert await places.locator.locate(1, 0) == OLD


async def test_nothing_is_probed_while_every_party_is_linked(nursery, autojump_clock):
    places = Places(nursery, {})
    places.linked.add(1)
    await trio.sleep(60)
    assert places.probed == []
    places.linked.clear()
    await trio.sleep(60)
    assert set(places.probed) == {NEW}

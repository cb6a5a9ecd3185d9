"""Links while the parties change."""

import trio.testing

from bbext_node.links.party import Party
from bbext_node.links.tls import make_identity
from tests.node.links.world import until, until_problem


def parties(world, me, **changes):
    places = enumerate(zip(world.certificates, world.addresses, strict=True))
    usual = {i: Party(f"node {i}", *place, dialled=i > me) for i, place in places}
    return {i: party if i == me else party._replace(**changes) for i, party in usual.items()}


class News(list):
    def count(self):
        return len(self)

    def item(self, number):
        return self[number]

    def take(self, item):
        self.append(item)
        return item != b"false"


async def test_a_party_that_is_dropped_loses_its_link_and_cannot_return(world):
    async with world.party(1) as (links, events), world.party(0) as (other, _):
        await events.wait_for("connect", 0)
        links.link_with({1: parties(world, 1)[1]})
        await events.wait_for("disconnect", 0, False)
        await until_problem(other, 1, "rejects this node's TLS certificate")
        links.link_with(parties(world, 1))
        await until(lambda: events.count(("connect", 0)) == 2)


async def test_a_link_outlasts_a_change_of_address(world):
    async with world.party(0) as (links, events), world.party(1) as (_, far):
        await events.wait_for("connect", 1)
        links.link_with(parties(world, 0, address=world.spare))
        await trio.testing.wait_all_tasks_blocked()
        links.send(1, b"still")
        await far.wait_for("frame", 0, b"still")
    assert events[0] == ("connect", 1)


async def test_a_party_that_nobody_dials_is_let_in_when_it_calls(world, monkeypatch):
    monkeypatch.setattr("bbext_node.links.mesh.INQUIRY_SECONDS", 0.05)
    async with world.party(0) as (links, events):
        links.link_with(parties(world, 0, address=None))
        async with world.party(1, at=world.spare) as (other, far):
            await far.wait_for("connect", 0)
            other.send(0, b"in")
            await events.wait_for("frame", 1, b"in")


async def test_a_newcomers_certificate_cannot_hide_or_break_anothers(world):
    twins = {2 + i: make_identity(f"party {i % 2}").certificate for i in range(8)}
    odd = {i: Party("newcomer", c, None, False) for i, c in (twins | {10: b"junk"}).items()}
    async with world.party(1) as (links, events):
        links.link_with(odd | parties(world, 1))
        async with world.party(0):
            await events.wait_for("connect", 0)


async def test_a_party_that_knows_nobody_is_told_the_news_until_one_is_false(world):
    heard, told = News([b"old"]), News([b"old", b"new" * 50_000, b"false", b"later"])
    async with world.party(1, news=heard) as (links, _):
        links.link_with({1: parties(world, 1)[1]})
        async with world.party(0, news=told):
            await until(lambda: len(heard) > 2)
            assert heard == told[:3]

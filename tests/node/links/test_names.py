"""Host names and IPv6, for listening and for dialling."""

import socket

import pytest

from bbext_node.address import Address, bind
from bbext_node.errors import NodeError
from tests.node.links.world import until_problem


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


needs_ipv6 = pytest.mark.skipif(not has_ipv6(), reason="this machine has no IPv6")


def by_name(world):
    return [world.addresses[0], Address("peer.test", world.addresses[1].port)]


@needs_ipv6
async def test_a_name_with_only_an_ipv6_address_listens_and_is_dialled(world, names):
    names["peer.test"] = ["::1"]
    world.addresses = by_name(world)
    async with world.party(1), world.party(0) as (_, events):
        await events.wait_for("connect", 1)


@needs_ipv6
def test_the_ipv6_wildcard_takes_both_families():
    with bind(Address("::", 0)) as server:
        for host in ("127.0.0.1", "::1"):
            socket.create_connection((host, server.getsockname()[1])).close()


def test_a_node_listens_on_the_address_of_its_name_that_it_has(names):
    names["mine.test"], names["other.test"] = ["192.0.2.1", "127.0.0.3"], ["192.0.2.1"]
    with bind(Address("mine.test", 0)) as server:
        host, port = server.getsockname()
        assert host == "127.0.0.3"
        names["mine.test"].append("127.0.0.4")
        with pytest.raises(NodeError, match="is in use"):
            bind(Address("mine.test", port))
    with pytest.raises(NodeError, match="this machine has no such address"):
        bind(Address("other.test", 0))
    with pytest.raises(NodeError, match="the name does not resolve"):
        bind(Address("absent.test", 0))


async def test_a_name_may_resolve_late_and_change(world, names):
    async with world.party(1), world.party(0, addresses=by_name(world)) as (links, events):
        await until_problem(links, 1, "has a name that does not resolve")
        names["peer.test"] = ["127.0.0.2"]
        await until_problem(links, 1, "connection refused")
        names["peer.test"] = ["127.0.0.2", "127.0.0.1"]
        await events.wait_for("connect", 1)


async def test_something_else_at_a_names_first_address_does_not_hide_the_peer(world, names):
    names["peer.test"] = ["127.0.0.2", "127.0.0.1"]
    elsewhere = Address("127.0.0.2", world.addresses[1].port)
    async with (
        world.party(1),
        world.party(1, identity=2, at=elsewhere),
        world.party(0, addresses=by_name(world)) as (_, events),
    ):
        await events.wait_for("connect", 1)

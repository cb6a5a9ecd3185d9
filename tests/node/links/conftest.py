import socket

import pytest

from bbext_node.links import mesh
from tests.node.links.world import World


@pytest.fixture
def world(tmp_path, monkeypatch):
    """No party inquires after its peers, unless the test asks for `inquiries` too."""
    monkeypatch.setattr(mesh, "INQUIRY_SECONDS", 1000)
    return World(tmp_path)


@pytest.fixture
def inquiries(world, monkeypatch):
    monkeypatch.setattr(mesh, "INQUIRY_SECONDS", 0.02)


@pytest.fixture
def names(monkeypatch):
    """Stands in for DNS: the addresses of each name under `.test`."""
    table, real = {}, socket.getaddrinfo

    def getaddrinfo(host, port, family=0, type=0, proto=0, flags=0):
        name = host.decode() if isinstance(host, bytes) else host
        hosts = table.get(name, []) if name.endswith(".test") else [name]
        if not hosts or (hosts != [name] and flags & socket.AI_NUMERICHOST):
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        flags |= socket.AI_NUMERICHOST
        return [entry for one in hosts for entry in real(one, port, family, type, proto, flags)]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    return table

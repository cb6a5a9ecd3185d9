"""Each way in which a node cannot be reached is named by its cause."""

import asyncio
import socket

import pytest
import trio

from bbext_client import AsyncClient, Client, ClientError, Refused, Unavailable
from bbext_client.route import Route, parse_url
from tests.certificates import write_certificate
from tests.client.fronts import Front, Request, configure, down, refusal, serving
from tests.harness import PATIENCE


@pytest.fixture(params=["trio", "asyncio"])
def failure(request):
    """Why a write fails, on each of the loops. They wrap the system's errors differently."""

    async def write(home):
        async with AsyncClient(home, timeout=PATIENCE) as client:
            with pytest.raises(Unavailable) as raised:
                await client.put("k", b"v")
        return str(raised.value)

    if request.param == "trio":
        return lambda home: trio.run(write, home)
    return lambda home: asyncio.run(write(home))


@pytest.fixture(autouse=True)
def names(monkeypatch):
    """No proxy, and a DNS in which `six.test` alone exists, with only an IPv6 address."""
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    real = socket.getaddrinfo

    def resolve(host, port, family=0, type=0, proto=0, flags=0):
        host = host.decode() if isinstance(host, bytes) else host
        if not flags & socket.AI_NUMERICHOST:
            host = {"six.test": "::1", "localhost": "127.0.0.1"}.get(host, host)
        return real(host, port, family, type, proto, socket.AI_NUMERICHOST)

    monkeypatch.setattr(socket, "getaddrinfo", resolve)


@pytest.mark.parametrize(
    ("certificate", "trusted", "cause"),
    [
        ((-9, -1), True, "has expired"),
        ((1, 9), True, "is not yet valid"),
        ((-1, 9, "other.test"), True, "is for another host"),
        ((-1, 9), False, "unknown issuer"),
    ],
)
def test_a_bad_certificate(chain, home_with, tmp_path, failure, certificate, trusted, cause):
    pem = write_certificate(tmp_path / "api.pem", *certificate)
    with Front(chain.url(0), Request.forward, serving(pem)) as front:
        home = home_with(down(), f"https://localhost:{front.server_port}", down())
        if trusted:
            configure(home, f'ca_file = "{pem}"')
        message = failure(home)
    assert cause in message
    assert message.count("is not reachable") == 1


def test_the_wrong_scheme(chain, home_with, tmp_path, failure):
    assert "does not speak TLS" in failure(home_with(chain.url(0).replace("http", "https")))
    for pem in (chain.folder(0) / "tls.key", write_certificate(tmp_path / "api.pem")):
        with Front(chain.url(0), Request.forward, serving(pem)) as front:
            home = home_with(front.url.replace("https", "http"))
            assert "its URL must begin with https://" in failure(home)


def test_a_name_that_does_not_resolve_and_a_port_that_is_closed(home_with, failure):
    assert "does not resolve in DNS" in failure(home_with("http://absent.test:7701"))
    assert 'start it with "bbext devnet"' in failure(home_with(down()))


@pytest.mark.parametrize("host", ["[::1]", "six.test"])
def test_ipv6(chain, home_with, key, host):
    with Front(chain.url(0), Request.forward, serving(chain.folder(0) / "tls.key"), True) as front:
        home = home_with(f"https://{host}:{front.server_port}")
        with Client(home, timeout=PATIENCE) as client:
            assert client.put(key, b"v").code == "ok"


def test_a_login_in_the_url_is_named_and_its_password_is_never_shown(chain, home_with):
    with Front(chain.url(0), lambda _: refusal("unauthorized", 401)) as front:
        home = home_with(front.url.replace("//", "//ann:secret@"))
        with Client(home) as client, pytest.raises(Refused, match="the login in its URL") as hidden:
            client.status()
    with pytest.raises(ClientError, match="is not a URL") as malformed:
        Client(home, node="http://ann:secret@host:port")
    assert "secret" not in f"{hidden.value} {malformed.value}"


def test_a_token_that_is_withheld_is_named(chain, home_with):
    seen = []

    def guarded(request):
        seen.append(request.headers["Authorization"])
        return refusal("unauthorized", 401)

    home = home_with(0)
    (home / "token").write_text("sesame")
    configure(home, 'token_file = "token"')
    with (
        Front(chain.url(0), guarded, ipv6=True) as front,
        Client(home, node=f"http://six.test:{front.server_port}") as client,
        pytest.raises(Refused, match="over plain HTTP"),
    ):
        client.status()
    assert seen == [None]


def test_a_proxy_from_the_environment_is_used_and_named(chain, home_with, monkeypatch, failure):
    home = home_with("http://node.test:7701")
    with Front(
        chain.url(0), lambda r: r.forward(r.path.removeprefix("http://node.test:7701"))
    ) as p:
        monkeypatch.setenv("HTTP_PROXY", p.url.replace("//", "//ann:secret@"))
        with Client(home, timeout=PATIENCE) as client:
            assert client.status()["node"] == 0
    assert f"through the proxy {p.url}: connection refused; check HTTP_PROXY" in failure(home)


@pytest.mark.parametrize(
    ("url", "exempt"),
    [
        ("http://[fd00::7]:7701", True),
        ("http://[fe00::7]:7701", False),
        ("http://10.1.2.3", True),
        ("http://a.corp.test", True),
        ("http://corp.test", True),
        ("http://notcorp.test", False),
        ("http://b.test:7701", True),
        ("http://b.test:7703", False),
    ],
)
def test_no_proxy_takes_domains_and_ranges(monkeypatch, url, exempt):
    monkeypatch.setenv("ALL_PROXY", "proxy.test:3128")
    monkeypatch.setenv("NO_PROXY", "[::1], fd00::/8,10.0.0.0/8,.Corp.test,b.test:7701,")
    assert Route(0, parse_url(url)).proxy == (None if exempt else "http://proxy.test:3128")

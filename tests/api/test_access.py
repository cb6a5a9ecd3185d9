"""TLS, the token, and who may reach a node that has neither."""

import json
import re
import ssl

import httpx
import pytest

from bbext_chain.ledger.documents import DocumentError
from bbext_node.api.app import OPEN_PATHS, ROUTES
from bbext_node.api.server import Exposure
from bbext_node.home.folder import NodeHome
from tests.api.rig import TOKEN, edit, error_of, first_node, head, protect, read_error
from tests.harness import bbext, make_chain


@pytest.fixture(scope="module")
def protected(tmp_path_factory):
    with first_node(tmp_path_factory.mktemp("protected"), protected=True) as node:
        yield node


@pytest.fixture
def stranger(protected):
    with httpx.Client(base_url=protected.url, verify=protected.tls, trust_env=False) as client:
        yield client


def connect_tls(api, data):
    client = api.tls.wrap_socket(api.connect(), server_hostname="localhost")
    client.sendall(data)
    return client


def test_only_static_files_and_health_are_open(stranger):
    assert not [path for path in OPEN_PATHS if re.match("/metrics|/v1/(?!openapi)", path)]
    for route in ROUTES:
        reply = stranger.request(min(route.methods), route.path)
        if route.path in OPEN_PATHS:
            assert reply.status_code == 200
        else:
            assert error_of(reply) == (401, "unauthorized")
            assert reply.headers["WWW-Authenticate"] == "Bearer"


@pytest.mark.parametrize(
    "given", ["Bearer", f"Bearer {TOKEN[:-1]}", f"Bearer {TOKEN}x", f"Basic {TOKEN}", "Bearer é"]
)
def test_a_wrong_token_is_refused(stranger, given):
    reply = stranger.get("/v1/status", headers={"Authorization": given.encode()})
    assert error_of(reply) == (401, "unauthorized")


def test_the_token_lets_a_client_write_and_read(protected):
    value = bytes(range(256)) * 4096
    protected.put("sealed", value)
    assert protected.get("/v1/value", key="sealed").content == value


def test_a_refusal_reaches_a_client_that_is_still_sending_over_tls(protected):
    upload = head("POST /v1/transactions", "Content-Length: 20000000") + bytes(20_000_000)
    with connect_tls(protected, upload) as client:
        assert read_error(client) == (401, "unauthorized")


def test_plain_http_and_an_unpinned_client_get_nothing(protected):
    with protected.connect(head("GET /healthz")) as client:
        assert not client.recv(100).startswith(b"HTTP")
    trusts_nobody = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    with protected.connect() as client, pytest.raises(ssl.SSLCertVerificationError):
        trusts_nobody.wrap_socket(client, server_hostname="localhost")


def test_without_a_token_only_local_names_are_answered(api):
    for host in ("localhost:1", "127.0.0.1", "[::1]:7701"):
        assert api.http.get("/v1/status", headers={"Host": host}).status_code == 200
    for host in ("example.com", "127.0.0.1.example.com", "localhost.example.com:7701"):
        assert error_of(api.http.get("/v1/status", headers={"Host": host})) == (403, "bad-host")


def test_logs_and_replies_hold_no_secrets(protected, stranger):
    protected.put("private key name", b"private value")
    stranger.get(f"/v1/status?token={TOKEN}")
    for mangled in (f"Authorization : Bearer {TOKEN}", f"Authorization: Bearer {TOKEN}\0"):
        with connect_tls(protected, head("GET /v1/status", mangled)) as client:
            assert read_error(client) == (400, "bad-request")
    shown = "".join(protected.get(path).text for path in ("/metrics", "/v1/status", "/v1/genesis"))
    log, keys = protected.log(), json.loads((protected.folder / "validator.key").read_text())
    assert "committed block" in log
    tls_secret = (protected.folder / "tls.key").read_text().splitlines()[-3]
    for secret in (TOKEN, keys["signing_secret"], keys["coin_share"], tls_secret, "private"):
        assert secret not in log + shown


@pytest.fixture
def exposed(tmp_path):
    """A node's folder whose API is to listen on every address. It is never started."""
    folder = make_chain(tmp_path, 1) / "node0"
    port = NodeHome.load(folder).config.api.listen.partition(":")[2]
    edit(folder / "config.toml", f"127.0.0.1:{port}", f"0.0.0.0:{port}")
    return folder


def test_the_command_refuses_to_listen_beyond_loopback_unprotected(exposed):
    ended = bbext("node", "--home", exposed)
    assert ended.returncode == 1
    assert re.fullmatch(
        rb"error: .*config.toml: field `api.listen`.*--insecure-api\n", ended.stderr
    )


@pytest.mark.parametrize("missing", ["tls_file", "token_file"])
def test_beyond_loopback_takes_both_protections_or_the_flag(exposed, missing):
    protect(exposed)
    assert Exposure.of(NodeHome.load(exposed), insecure=False).token == TOKEN
    edit(exposed / "config.toml", f"\n{missing} =", "\n#")
    with pytest.raises(DocumentError, match="beyond loopback"):
        Exposure.of(NodeHome.load(exposed), insecure=False)
    assert Exposure.of(NodeHome.load(exposed), insecure=True).address.host == "0.0.0.0"


def test_a_bad_token_is_named_but_not_shown(exposed):
    protect(exposed)
    (exposed / "api.token").write_text(f"{TOKEN}\r\n", "utf-16")
    assert Exposure.of(NodeHome.load(exposed), insecure=False).token == TOKEN
    (exposed / "api.token").write_text("short")
    with pytest.raises(DocumentError, match=r"`api\.token_file`: a token is one line"):
        Exposure.of(NodeHome.load(exposed), insecure=False)
    edit(exposed / "config.toml", "api.token", TOKEN)
    with pytest.raises(DocumentError, match=r"config\.toml: field `api\.token_file`") as caught:
        Exposure.of(NodeHome.load(exposed), insecure=False)
    assert TOKEN not in str(caught.value)

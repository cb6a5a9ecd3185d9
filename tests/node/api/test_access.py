"""TLS, the token, and who may reach a node that has neither."""

import json
import re
import signal
import socket
import ssl

import pytest
import trio

from bbext_chain.ledger.documents import DocumentError
from bbext_node.api.app import OPEN_PATHS, ROUTES
from bbext_node.api.http.listener import ApiListener
from bbext_node.home.folder import NodeHome
from tests.certificates import write_certificate
from tests.harness import bbext, make_chain, wait_until
from tests.node.api.rig import TOKEN, edit, error_of, head, protect, read_error, read_head


def connect_tls(api, data):
    client = api.tls.wrap_socket(
        api.connect(), server_hostname="localhost", suppress_ragged_eofs=False
    )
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


@pytest.mark.parametrize(
    "data",
    [
        head("GET /healthz", "Connection: close"),
        b"GET /healthz HTTP/1.0\r\n\r\n",
        head("POST /v1/transactions", "Content-Length: 200000") + bytes(200_000),
        b"nonsense\r\n\r\n",
    ],
    ids=["close", "http-1.0", "unread-body", "malformed"],
)
def test_tls_ends_with_close_notify(protected, data):
    with connect_tls(protected, data) as client:
        assert client.makefile("rb").read().endswith(b"}")


def test_a_half_close_under_tls_does_not_cut_a_wait(protected):
    tx = protected.author.put("k", b"v")
    wait = head(f"GET /v1/transactions/{tx.id.hex()}?wait=60", f"Authorization: Bearer  {TOKEN}")
    with connect_tls(protected, wait) as client:
        socket.socket.shutdown(client, socket.SHUT_WR)
        assert client.recv(1) == b"H"
        protected.submit(tx)
        assert client.makefile("rb").read().startswith(b"TTP/1.1 200")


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


def test_sighup_takes_a_new_certificate_and_token_and_keeps_the_node(protected, stranger):
    def hang_up():
        before = protected.log().count("the API's token")
        protected.process.send_signal(signal.SIGHUP)
        wait_until(lambda: protected.log().count("the API's token") > before)

    def status_with(token):
        return stranger.get("/v1/status", headers={"Authorization": f"Bearer {token}"}).status_code

    pem, token = protected.folder / "tls.key", protected.folder / "api.token"
    original = pem.read_bytes()
    assert status_with(TOKEN) == 200
    follow = head("GET /v1/blocks/stream", f"Authorization: Bearer {TOKEN}")
    with connect_tls(protected, follow) as client:
        events = read_head(client)
        try:
            token.write_text(TOKEN[::-1])
            write_certificate(pem, -80, 5)
            hang_up()
            assert (status_with(TOKEN), status_with(TOKEN[::-1])) == (401, 200)
            trusting = ssl.create_default_context(cafile=pem)
            trusting.wrap_socket(protected.connect(), server_hostname="localhost").close()
            assert "the API's certificate expires on" in protected.log()
            raw, login = protected.author.put("k", b"v").raw, f"Bearer {TOKEN[::-1]}"
            stranger.post("/v1/transactions?wait=60", content=raw, headers={"Authorization": login})
            assert b"data:" not in events.read()
        finally:
            pem.write_bytes(original)
            token.write_text(TOKEN)
            hang_up()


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
    assert ApiListener.of(NodeHome.load(exposed), insecure=False).token == TOKEN
    edit(exposed / "config.toml", f"\n{missing} =", "\n#")
    with pytest.raises(DocumentError, match="beyond loopback"):
        ApiListener.of(NodeHome.load(exposed), insecure=False)
    assert ApiListener.of(NodeHome.load(exposed), insecure=True).address.host == "0.0.0.0"


def test_a_bad_token_is_named_but_not_shown(exposed):
    protect(exposed)
    (exposed / "api.token").write_text(f"{TOKEN}\r\n", "utf-16")
    assert ApiListener.of(NodeHome.load(exposed), insecure=False).token == TOKEN
    (exposed / "api.token").write_text("short")
    with pytest.raises(DocumentError, match=r"`api\.token_file`: a token is one line"):
        ApiListener.of(NodeHome.load(exposed), insecure=False)
    edit(exposed / "config.toml", "api.token", TOKEN)
    with pytest.raises(DocumentError, match=r"config\.toml: field `api\.token_file`") as caught:
        ApiListener.of(NodeHome.load(exposed), insecure=False)
    assert TOKEN not in str(caught.value)


@pytest.fixture
def renewable(exposed):
    """The home of a node whose API has a certificate of its own, in `api.pem`."""
    protect(exposed)
    edit(exposed / "config.toml", "tls.key", "api.pem")
    write_certificate(exposed / "api.pem")
    return NodeHome.load(exposed)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda pem: pem.unlink(), "no readable PEM file"),
        (lambda pem: pem.write_bytes(pem.read_bytes()[:-80]), "no readable PEM file"),
        (lambda pem: write_certificate(pem, -9, -1), "expired on"),
        (lambda pem: write_certificate(pem, 1, 9), "is not valid until"),
    ],
    ids=["missing", "torn", "expired", "early"],
)
def test_a_bad_new_certificate_leaves_the_old_one(renewable, caplog, spoil, cause):
    api_listener = ApiListener.of(renewable, insecure=False)
    old = api_listener.tls
    spoil(renewable.folder / "api.pem")
    (renewable.folder / "api.token").write_text(TOKEN[::-1])
    api_listener.reload()
    assert (api_listener.tls, api_listener.token) == (old, TOKEN[::-1])
    assert re.search(f"keeping the API's old certificate: .*{cause}", caplog.text)


def test_a_bad_new_token_leaves_the_old_one(renewable, caplog):
    api_listener = ApiListener.of(renewable, insecure=False)
    (renewable.folder / "api.token").write_text("")
    api_listener.reload()
    assert api_listener.token == TOKEN
    assert "keeping the API's old token" in caplog.text


@pytest.mark.parametrize(
    ("days", "warning"),
    [((-9, -1), "expired on"), ((-80, 10), "expires on"), ((-1, 5), None), ((-300, 30), None)],
)
async def test_the_node_keeps_warning_of_a_certificate_near_its_end(
    renewable, caplog, autojump_clock, days, warning
):
    write_certificate(renewable.folder / "api.pem", *days)
    with trio.move_on_after(7 * 3600):
        await ApiListener.of(renewable, insecure=False).watch_expiry()
    assert [warning in message for message in caplog.messages] == ([True, True] if warning else [])

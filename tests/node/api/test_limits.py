"""Clients that send too much, read too little, or leave."""

import os
import select
import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from bbext_chain.ledger.genesis import MIB
from bbext_node.api.http.capacity import MAX_CONNECTIONS
from bbext_node.home.config import Limits
from tests.harness import PATIENCE, wait_until
from tests.node.api.rig import error_of, first_node, head, read_error, read_head

pytestmark = pytest.mark.slow

POST = "POST /v1/transactions"
STREAM = head("GET /v1/blocks/stream")
LONG_POLL = head(f"GET /v1/transactions/{'0' * 64}?wait={2 * PATIENCE}")
CHUNKED = "Transfer-Encoding: chunked"
NO_TIMEOUTS = {
    "http.connection.IDLE_SECONDS": 2 * PATIENCE,
    "parameters.MAX_WAIT_SECONDS": 2 * PATIENCE,
}


@pytest.fixture(scope="module")
def impatient(tmp_path_factory):
    constants = {"http.connection.IDLE_SECONDS": 1, "transactions.TRANSFER_SECONDS": 3}
    with first_node(tmp_path_factory.mktemp("impatient"), constants=constants) as node:
        yield node


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    """None of its time limits runs out in a test."""
    with first_node(tmp_path_factory.mktemp("patient"), constants=NO_TIMEOUTS) as node:
        yield node


@pytest.fixture
def clients():
    """Keeps sockets open until the test ends."""
    with ExitStack() as stack:
        yield stack.enter_context


def test_a_declared_size_is_refused_before_any_of_the_body(api):
    for expect in ([], ["Expect: 100-continue"]):
        with api.connect(head(POST, f"Content-Length: {9 * MIB}", *expect)) as client:
            assert client.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 413"
            assert read_error(client) == (413, "too-large")


def test_a_client_that_asks_first_is_told_to_go_on(api):
    raw = api.author.put("continue", b"1").raw
    request = head(f"{POST}?wait=60", f"Content-Length: {len(raw)}", "Expect: 100-continue")
    with api.connect(request) as client:
        assert client.recv(100).startswith(b"HTTP/1.1 100")
        client.sendall(raw)
        assert read_head(client).status == 200


def test_a_client_that_reads_only_after_sending_gets_its_refusal(api):
    with api.connect(head(POST, f"Content-Length: {32 * MIB}") + bytes(32 * MIB)) as client:
        assert read_error(client) == (413, "too-large")
    api.wait_until_idle()


def test_an_endless_chunked_body_is_refused_at_the_limit(api):
    chunk = b"100000\r\n" + bytes(MIB) + b"\r\n"
    with api.connect(head(POST, CHUNKED) + 12 * chunk) as client:
        assert read_error(client) == (413, "too-large")
    api.wait_until_idle()


def test_a_chunked_body_commits(api):
    raw = api.author.put("chunked", b"in pieces").raw
    pieces = (raw[at : at + 7] for at in range(0, len(raw), 7))
    assert api.http.post("/v1/transactions?wait=60", content=pieces).json()["code"] == "ok"


def test_the_largest_value_commits_and_one_more_byte_does_not(api):
    value = os.urandom(8 * MIB)
    api.put("largest", value)
    assert api.get("/v1/value", key="largest").content == value
    assert error_of(api.submit(api.author.put("k", value + b"!"))) == (413, "too-large")


def test_a_batch_has_at_most_ten_thousand_transactions(api):
    assert error_of(api.submit_batch(10_001 * [api.author.put("k", b"")])) == (413, "too-large")


@pytest.mark.parametrize(
    ("data", "error"),
    [
        (b"\x16\x03\x01 not HTTP\r\n\r\n", (400, "bad-request")),
        (b"GET / HTTP/1.1\r\n\r\n", (400, "bad-request")),
        (head(POST, "Content-Length: -1"), (400, "bad-request")),
        (head(POST, f"Content-Length: {'9' * 5000}"), (400, "bad-request")),
        (head(POST, CHUNKED) + b"zz\r\n", (400, "bad-request")),
        (head(f"GET /{'a' * 200_000}"), (414, "too-large")),
        (head("GET /v1/value?key=%ff"), (400, "bad-request")),
        (head("GET /dashboard/../../home.py"), (404, "not-found")),
    ],
    ids=range(8),
)
def test_a_malformed_request_gets_a_json_error(api, data, error):
    with api.connect(data) as client:
        assert read_error(client) == error


@pytest.mark.parametrize("protocol", ["h2c", "websocket"])
def test_a_connection_is_never_upgraded(api, protocol):
    request = head("GET /healthz", "Connection: Upgrade", f"Upgrade: {protocol}")
    with api.connect(request) as client:
        assert read_head(client).status == 200


def test_pipelined_requests_are_answered_in_order(api):
    requests = head("HEAD /v1/blocks/stream") + head("GET /nothing") + head("GET /healthz")
    with api.connect(requests) as client:
        client.shutdown(socket.SHUT_WR)
        replies = client.makefile("rb").read().split(b"HTTP/1.1 ")
    assert [reply[:3] for reply in replies] == [b"", b"200", b"404", b"200"]


@pytest.mark.parametrize("reset", [False, True], ids=["close", "reset"])
def test_clients_that_vanish_free_what_they_held(patient, reset):
    upload = head(POST, "Content-Length: 1000") + bytes(500)
    leavers = [patient.connect(data) for data in (STREAM, LONG_POLL, LONG_POLL + STREAM, upload)]
    patient.wait_for_metric("api_awaited_transactions", 2)
    patient.wait_for_metric("api_upload_bytes", 1000)
    for client in leavers:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
        client.close()
    patient.wait_until_idle()


def test_one_connection_too_many_is_told_to_retry(patient, clients):
    patient.wait_until_idle()
    with patient.http.stream("GET", "/v1/blocks/stream"):
        for _ in range(MAX_CONNECTIONS - 1):
            assert clients(patient.connect(STREAM)).recv(12) == b"HTTP/1.1 200"
        with patient.connect(head("GET /healthz")) as client:
            assert read_error(client) == (429, "busy")
    assert wait_until(lambda: patient.get("/healthz").status_code == 200)


def test_connections_that_ask_nothing_give_way(patient, clients):
    def served():
        with patient.connect(head("GET /healthz")) as client:
            return read_head(client).status == 200

    patient.wait_until_idle()
    with patient.http.stream("GET", "/v1/blocks/stream"):
        silent = [clients(patient.connect()) for _ in range(MAX_CONNECTIONS - 1)]
        wait_until(served)
        assert select.select(silent[:100], [], [], PATIENCE)[0]


def test_a_slow_head_ends_the_connection(impatient):
    with impatient.connect(b"GET /healthz HTTP/1.1\r\nHost: loc") as client:
        assert client.recv(1) == b""


def test_a_stalled_body_times_out(impatient):
    with impatient.connect(head(POST, "Content-Length: 10") + b"abc") as client:
        assert read_error(client) == (408, "timeout")


def test_a_trickled_body_times_out(impatient):
    with impatient.connect(head(POST, "Content-Length: 100000")) as client:
        client.settimeout(0.1)

        def answered():
            client.sendall(b"x")
            with suppress(TimeoutError):
                return client.recv(1, socket.MSG_PEEK)

        wait_until(answered)
        assert read_error(client) == (408, "timeout")


def test_a_client_that_never_reads_is_dropped(impatient):
    tx = impatient.author.put("big", bytes(8 * MIB))
    # On a loaded machine, this node may time out an honest upload too.
    wait_until(lambda: impatient.submit(tx).status_code == 200)
    with impatient.connect(head("GET /v1/value?key=big")) as client:
        assert client.recv(12) == b"HTTP/1.1 200"
        impatient.wait_for_metric("api_reply_bytes", 0)
        assert len(client.makefile("rb").read()) < 8 * MIB


def test_memory_is_bounded_under_large_downloads_and_uploads(tmp_path, clients):
    with first_node(tmp_path, constants=NO_TIMEOUTS) as api:
        api.put("big", os.urandom(8 * MIB))
        readers = [clients(api.connect(head("GET /v1/value?key=big"))) for _ in range(60)]
        statuses = [client.recv(12, socket.MSG_PEEK) for client in readers]
        assert statuses.count(b"HTTP/1.1 200") == 3
        assert read_error(readers[statuses.index(b"HTTP/1.1 429")]) == (429, "busy")

        declared = head(POST, f"Content-Length: {8 * MIB}") + bytes(8 * MIB - 1)
        chunked = head(POST, CHUNKED) + b"800000\r\n" + bytes(8 * MIB) + b"\r\n0\r\n\r"
        with ThreadPoolExecutor(12) as pool:
            writers = [
                clients(client) for client in pool.map(api.connect, 24 * [chunked, declared])
            ]
        assert api.get("/v1/status").status_code == 200
        for client in writers:
            client.sendall(b"\n")
        assert set(map(read_error, writers)) == {(400, "malformed"), (429, "busy")}

        for client in readers + writers:
            client.close()
        api.wait_until_idle()
        api.put("still", b"serving")
        assert api.peak_megabytes() < 300


def test_a_full_mempool_refuses_until_the_chain_moves(tmp_path):
    with first_node(tmp_path, 4, limits=Limits(mempool_transactions=3, mempool_bytes=MIB)) as api:
        small = [api.author.put("k", b"v") for _ in range(4)]
        large = [api.author.put("k", bytes(600_000)) for _ in range(2)]
        assert error_of(api.submit_batch(small, 0)) == (413, "too-large")
        assert api.submit(large[0], 0).status_code == 202
        assert error_of(api.submit(large[1], 0)) == (429, "mempool-full")
        assert error_of(api.submit_batch(small[:3], 0)) == (429, "mempool-full")
        assert api.submit_batch(small[:2], 0).status_code == 202
        assert error_of(api.submit(small[2], 0)) == (429, "mempool-full")
        assert api.submit(small[0], 0).json() == {"id": small[0].id.hex(), "status": "pending"}

        api.cluster.start([1, 2])
        assert api.submit_batch([large[0], *small[:2]]).status_code == 200
        assert api.submit(small[2]).status_code == 200


def test_sigterm_ends_the_node_with_clients_attached(tmp_path, clients):
    with first_node(tmp_path, constants=NO_TIMEOUTS) as api:
        api.put("big", bytes(8 * MIB))
        upload = head(POST, "Content-Length: 1000") + bytes(500)
        for data in (b"", STREAM, LONG_POLL, upload, head("GET /v1/value?key=big")):
            clients(api.connect(data))
        wait_until(lambda: api.metrics()["bbext_api_reply_bytes"])
        api.process.send_signal(signal.SIGTERM)
        assert api.process.wait(30) == 0
        assert api.log().endswith("stopping\n")

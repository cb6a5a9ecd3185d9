"""The client through a real nginx, with its defaults except where a location says otherwise."""

import os
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from bbext_chain.ledger.genesis import MIB
from bbext_client import Client, Pending, Refused, Unavailable
from bbext_tools.cluster import free_base_port
from tests.client.fronts import down
from tests.harness import PATIENCE, wait_until

pytestmark = pytest.mark.system

CONFIG = """
daemon off; master_process off; pid nginx.pid; error_log error.log;
events {}
http {
    access_log off;
    client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi; scgi_temp_path scgi;
    server {
        listen 127.0.0.1:PORT;
        location / { proxy_pass NODE; }
        location /ledger/ { proxy_pass NODE/; client_max_body_size 17m; }
        location /hasty/ { proxy_pass NODE/; proxy_read_timeout 300ms; }
        location /dead/ { proxy_pass DEAD/; }
        location /moved/ { return 308 /ledger/; }
        location /login/ { proxy_pass NODE/; auth_basic ledger; auth_basic_user_file users; }
    }
}
"""


@pytest.fixture(scope="module")
def nginx(chain, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("nginx"), free_base_port(1)
    config = CONFIG.replace("PORT", str(port)).replace("NODE", chain.url(0)).replace("DEAD", down())
    (folder / "nginx.conf").write_text(config)
    (folder / "users").write_text("ann:{PLAIN}secret\n")

    def listens():
        assert process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            wait_until(listens)
            yield lambda path="", login="", timeout=PATIENCE: Client(
                chain.home, node=f"http://{login}127.0.0.1:{port}{path}", timeout=timeout
            )
        finally:
            process.terminate()


def test_follow_streams(nginx, key):
    with nginx(timeout=10) as client:
        blocks = client.follow(client.put(key, b"1").height)
        first = next(blocks)
        assert client.put(key, b"2").height >= next(blocks).height == first.height + 1


def test_a_body_over_nginxs_limit_is_refused(nginx, key):
    with nginx() as client, pytest.raises(Refused, match="client_max_body_size") as raised:
        client.put(key, bytes(8 * MIB))
    assert raised.value.code == "too-large"


def test_the_largest_value_passes_under_a_path_prefix(nginx, key):
    with nginx("/ledger") as client:
        client.put(key, value := os.urandom(8 * MIB))
        assert client.get(key) == value


def test_a_wait_and_a_follower_outlast_the_read_timeout(nginx, client, key):
    height = client.put(key, b"1").height
    transaction = client.sign_writes({key: b"2"})
    with (
        nginx("/hasty") as patient,
        nginx("/hasty", timeout=2) as hasty,
        ThreadPoolExecutor() as pool,
    ):
        receipt = pool.submit(patient.wait, transaction.id.hex())
        block = pool.submit(next, hasty.follow(height + 1))
        for _ in range(2):
            with pytest.raises(Pending, match="HTTP 504"):
                hasty.wait(transaction.id.hex())
        assert client.send(transaction).height == receipt.result().height == block.result().height


@pytest.mark.parametrize(("path", "cause"), [("/dead", "HTTP 502"), ("/moved", "redirects to")])
def test_nginxs_own_answers_are_named(nginx, path, cause):
    with nginx(path) as client, pytest.raises(Unavailable, match=cause):
        client.status()


def test_a_login_in_the_url_goes_to_nginx(nginx):
    with nginx("/login") as client, pytest.raises(Refused, match="asks for a login"):
        client.status()
    with nginx("/login", "ann:secret@") as client:
        assert client.status()["node"] == 0

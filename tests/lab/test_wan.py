"""The test network really delays, caps, loses and counts, and leaves nothing behind.

Only bounds that a busy machine cannot break are checked: nothing arrives early, or too fast.
"""

import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from random import Random

import pytest

from bbext_lab.namespaces import namespaces
from bbext_lab.wan.links import Links
from bbext_lab.wan.plain_tcp import all_to_all, connected, message_delay
from tests.harness import wait_until

pytestmark = pytest.mark.system


def carry(near, far, data):
    with ThreadPoolExecutor(1) as pool, far.makefile("rb") as stream:
        pool.submit(near.sendall, data)
        return stream.read(len(data))


def counter(network, host, protocol, name):
    with network.as_host(host):
        lines = Path("/proc/thread-self/net/snmp").read_text().splitlines()
    names, values = (line.split() for line in lines if line.startswith(f"{protocol}:"))
    return int(values[names.index(name)])


def datagrams(network, count, size):
    """Send from host 0 to host 1 at once, and return how many arrive."""
    with ExitStack() as stack:
        with network.as_host(0):
            sender = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        with network.as_host(1):
            receiver = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        receiver.bind((network.hosts[1], 0))
        network.router.send_signal(signal.SIGSTOP)
        for _ in range(count):
            sender.sendto(bytes(size), receiver.getsockname())
        network.router.send_signal(signal.SIGCONT)
        # An uplink keeps its order, so this comes after them all.
        message_delay(network, rounds=1)
        arrived = counter(network, 1, "Udp", "RcvbufErrors")
        with suppress(BlockingIOError):
            while receiver.recv(1, socket.MSG_DONTWAIT):
                arrived += 1
        return arrived


def test_hosts_are_a_delay_apart():
    with namespaces(2, Links(delay_ms=40)) as network:
        assert message_delay(network, rounds=3) >= 0.04


def test_each_uplink_has_its_own_rate_and_headers_are_counted():
    data = os.urandom(1_000_000)
    with namespaces(2, Links(mbit=48)) as network, connected(network, 0, 1) as (near, far):
        network.cap_uplink(1, 8)
        for ends, mbit in (((near, far), 48), ((far, near), 8)):
            before, started = network.bytes_sent(), time.monotonic()
            assert carry(*ends, data) == data
            wire = len(data) * 1500 / 1448
            assert time.monotonic() - started >= wire * 8 / (mbit * 1e6)
            assert wire <= network.bytes_sent() - before < 1.5 * wire


def test_an_uplink_is_shared_by_all_that_a_host_sends():
    with namespaces(3, Links(mbit=8)) as network:
        assert 0 < all_to_all(network, 3, warm_up=0, seconds=1) < 1.1e6


def test_the_queue_holds_a_tenth_of_a_second():
    with namespaces(2, Links(mbit=1)) as network:
        assert datagrams(network, 50, 1250 - 28) in (10, 11)


def test_the_stated_share_of_packets_is_lost():
    with namespaces(2, Links(loss=0.1)) as network:
        assert 1700 < datagrams(network, 2000, 72) < 1900
        assert 200_000 <= network.bytes_sent() < 205_000


def test_packets_of_a_burst_are_lost_singly_and_the_rest_arrive_whole(seed):
    data = Random(seed).randbytes(4_000_000)
    with namespaces(2, Links(loss=0.03)) as network, connected(network, 0, 1) as ends:
        assert carry(*ends, data) == data
        assert 0.015 < counter(network, 0, "Tcp", "RetransSegs") / (len(data) / 1448) < 0.1
        assert counter(network, 1, "Ip", "InHdrErrors") == 0
        assert counter(network, 1, "Tcp", "InErrs") == 0


def test_clients_pass_by_the_links():
    data = bytes(1_000_000)
    with namespaces(2, Links(mbit=0.001, delay_ms=100_000, loss=1)) as network:
        with network.as_host(1):
            listener = socket.create_server((network.hosts[1], 0))
        with network.as_client():
            near = socket.create_connection(listener.getsockname(), 30)
        with listener, near, listener.accept()[0] as far:
            assert carry(near, far, data) == carry(far, near, data) == data
        assert network.bytes_sent() == 0


def descendants(pid):
    try:
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except FileNotFoundError:
        return []
    return [*children, *(grandchild for child in children for grandchild in descendants(child))]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_benchmark_leaves_nothing(tmp_path, how):
    devices = socket.if_nameindex()
    command = [sys.executable, "-m", "bbext_node", "bench", "--work", "idle", "--nodes", "2"]
    command += ["--delay-ms", "50", "--folder", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as bench:
        try:
            wait_until(lambda: len(list(tmp_path.glob("*/chain/node*/**/*.db"))) >= 2)
            started = descendants(bench.pid)
            assert len(started) >= 4
            assert socket.if_nameindex() == devices
        finally:
            bench.send_signal(how)
        assert "Traceback" not in bench.stderr.read()
    wait_until(lambda: not any(map(is_running, started)) and not any(tmp_path.iterdir()))

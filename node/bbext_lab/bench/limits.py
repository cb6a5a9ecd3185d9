"""What this machine could do at best, measured with none of the node's code in the way."""

import multiprocessing
import os
import socket
import sqlite3
import ssl
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from hashlib import sha256
from itertools import islice
from multiprocessing.synchronize import Barrier
from pathlib import Path

from bbext_chain.coding.erasure import erasure_code
from bbext_chain.core.committee import Committee
from bbext_chain.crypto import signing
from bbext_chain.crypto.accumulator import element
from bbext_chain.ledger.genesis import MIB
from bbext_lab.bench.works import rows
from bbext_node.links.tls import make_identity, pinned_context
from bbext_storage.database import PRAGMAS

IDLE_HOPS = 11
"""The message delays of one transaction on an idle `acs` chain, each after an fsync: the request,
three to broadcast it, three for the empty proposals, two to agree, the certificate, the reply."""

_PING_BYTES = 250
_processes = multiprocessing.get_context("fork")


def cores() -> int:
    return len(os.sched_getaffinity(0))


def signatures_per_second(nodes: int) -> float:
    """Every node verifies every transaction once."""
    key, message = signing.SigningKey(os.urandom(32)), os.urandom(51)
    signature = key.sign(message)
    return cores() / (
        nodes * _cpu_time(lambda: signing.verify(key.public, message, signature), 500)
    )


def rows_per_second(folder: Path, nodes: int, count: int, per_commit: int) -> float:
    """One bare SQLite writer for each node inserts all rows, with the node's settings."""
    records = list(islice(rows(250), count))
    barrier = _processes.Barrier(nodes + 1)
    writers = [
        _processes.Process(
            target=_insert, args=(folder / f"bare{node}.db", records, per_commit, barrier)
        )
        for node in range(nodes)
    ]
    for writer in writers:
        writer.start()
    barrier.wait()
    started = time.perf_counter()
    barrier.wait()
    seconds = time.perf_counter() - started
    for writer in writers:
        writer.join()
    return count / seconds


def mebibytes_per_second(folder: Path, nodes: int) -> float:
    """From CPU time: n - 1 TLS transfers, and at each node an id, a commitment and a write."""
    value = os.urandom(MIB)
    code = erasure_code(nodes, Committee.of(nodes).quorum)
    data = value + bytes(-MIB % code.k)
    with _tls_pair(folder) as (near, far), ThreadPoolExecutor(1) as pool, _log(folder) as write:

        def transfer() -> None:
            sending = pool.submit(near.sendall, value)
            _receive(far, buffer)
            sending.result()

        def hash_code_and_write() -> None:
            sha256(value)
            for index, shard in enumerate(code.encode_data(data)):
                element(index, shard)
            write(value)

        buffer = bytearray(MIB)
        seconds = (nodes - 1) * _cpu_time(transfer, 20) + nodes * _cpu_time(hash_code_and_write, 20)
    return cores() / seconds


def idle_milliseconds(folder: Path) -> float:
    """Two processes pass a small message to and fro over TLS, with an fsync before each hop."""
    rounds = 500

    def volley(link: ssl.SSLSocket, serving: bool) -> Iterator[float]:
        message = bytearray(_PING_BYTES)
        with _log(folder) as write:
            for _ in range(rounds):
                started = time.perf_counter()
                if not serving:
                    _receive(link, message)
                write(bytes(message))
                link.sendall(message)
                if serving:
                    _receive(link, message)
                yield time.perf_counter() - started

    with _tls_pair(folder) as (near, far):
        partner = _processes.Process(target=lambda: list(volley(far, serving=False)))
        partner.start()
        round_trip = statistics.median(volley(near, serving=True))
        partner.join()
    return 1000 * IDLE_HOPS * round_trip / 2


def _cpu_time(action: Callable[[], object], repeats: int) -> float:
    """The CPU seconds of one call: the best of five runs."""
    times = []
    for _ in range(5):
        started = time.process_time()
        for _ in range(repeats):
            action()
        times.append((time.process_time() - started) / repeats)
    return min(times)


def _insert(
    path: Path, records: list[tuple[str, bytes]], per_commit: int, barrier: Barrier
) -> None:
    try:
        with closing(sqlite3.connect(path)) as database:
            for pragma in PRAGMAS:
                database.execute(f"PRAGMA {pragma}")
            database.execute("CREATE TABLE records (key TEXT PRIMARY KEY, value BLOB)")
            barrier.wait()
            for start in range(0, len(records), per_commit):
                with database:
                    batch = records[start : start + per_commit]
                    database.executemany("INSERT INTO records VALUES (?, ?)", batch)
            barrier.wait()
    except BaseException:
        barrier.abort()
        raise


def _receive(link: ssl.SSLSocket, buffer: bytearray) -> None:
    rest = memoryview(buffer)
    while rest:
        if not (received := link.recv_into(rest)):
            raise ConnectionError("the other end of the measurement has gone")
        rest = rest[received:]


@contextmanager
def _log(folder: Path) -> Iterator[Callable[[bytes], None]]:
    with (folder / f"bare{os.getpid()}.log").open("wb", buffering=0) as file:

        def write(data: bytes) -> None:
            file.write(data)
            os.fdatasync(file.fileno())

        yield write


@contextmanager
def _tls_pair(folder: Path) -> Iterator[tuple[ssl.SSLSocket, ssl.SSLSocket]]:
    identity, pem = make_identity("bench"), folder / "bare.key"
    pem.write_bytes(identity.pem)

    def wrap(tcp: socket.socket, server: bool) -> ssl.SSLSocket:
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        context = pinned_context(pem, [identity.certificate], server=server)
        return context.wrap_socket(tcp, server_side=server)

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        accepted = pool.submit(lambda: wrap(listener.accept()[0], server=True))
        near = wrap(socket.create_connection(listener.getsockname()), server=False)
        far = accepted.result()
    with near, far:
        yield near, far

"""The process that drives a benchmark: it reads a `Job` on stdin and prints a `Measured`.

Transactions are signed before the clock starts and sent with `http.client`, which leaves the
cores to the nodes. A request waits for its commit, and only commits with result `ok` count.
"""

import http.client
import ssl
import sys
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import msgspec

from bbext_chain.ledger.documents import from_toml
from bbext_chain.ledger.genesis import Genesis
from bbext_client.home import (
    CLIENT_CONFIG,
    CLIENT_KEY,
    GENESIS,
    ClientConfig,
    read_document,
    read_key,
)
from bbext_lab.bench.works import WORKS, batches

_TIMEOUT_SECONDS = 300
_POLL_SECONDS = 0.02
_IDLE_GAP_SECONDS = 0.02


class Job(msgspec.Struct):
    """`pids` are the processes of the nodes that are up, by index."""

    home: str
    pids: dict[int, int]
    work: str
    requests: int
    pause: bool = True


class Measured(msgspec.Struct):
    """`committed_bytes` counts whole transactions; `wire_bytes` all TLS records between nodes."""

    seconds: float
    writes: int
    committed_bytes: int
    blocks: int
    latencies: list[float]
    wire_bytes: int
    cpu_seconds: float
    peak_memory: int


class _Summary(msgspec.Struct):
    status: str
    code: str = ""
    size: int = 0


class _Reply(msgspec.Struct):
    transactions: list[_Summary]


class Api:
    """One keep-alive connection to a node."""

    def __init__(self, home: Path, node: int) -> None:
        config = read_document(home / CLIENT_CONFIG, partial(from_toml, kind=ClientConfig))
        url = urlsplit(config.nodes[node])
        self._headers = {}
        self._connection = http.client.HTTPConnection(url.netloc, timeout=_TIMEOUT_SECONDS)
        if config.token_file:
            genesis = read_document(home / GENESIS, Genesis.parse)
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            tls.load_verify_locations(cadata=bytes.fromhex(genesis.validators[node].certificate))
            self._connection = http.client.HTTPSConnection(
                url.netloc, timeout=_TIMEOUT_SECONDS, context=tls
            )
            token = (home / config.token_file).read_text().strip()
            self._headers["Authorization"] = f"Bearer {token}"

    def status(self) -> Any:
        with closing(self._connection):
            self._connection.request("GET", "/v1/status", headers=self._headers)
            return msgspec.json.decode(self._connection.getresponse().read())

    def commit(self, batch: bytes) -> int:
        """Submit until all of `batch` has committed, and return its transactions' bytes."""
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while time.monotonic() < deadline:
            self._connection.request("POST", "/v1/batches?wait=60", batch, self._headers)
            response = self._connection.getresponse()
            body = response.read()
            if response.status == 200:
                summaries = msgspec.json.decode(body, type=_Reply).transactions
                if all(summary.code == "ok" for summary in summaries):
                    return sum(summary.size for summary in summaries)
            if response.status not in (202, 429):
                raise RuntimeError(f"a node answered {response.status}: {body[:200]!r}")
            time.sleep(_POLL_SECONDS)
        raise RuntimeError(f"a batch did not commit in {_TIMEOUT_SECONDS} seconds")


def drive(job: Job) -> Measured:
    home, work, nodes = Path(job.home), WORKS[job.work], list(job.pids)
    genesis = read_document(home / GENESIS, Genesis.parse)
    key = read_key(home / CLIENT_KEY)
    waiting = deque(islice(batches(work, key, genesis.chain_id), job.requests))
    monitors = [Api(home, node) for node in nodes]
    _settled(monitors)
    for node, batch in zip(nodes, batches(WORKS["idle"], key, genesis.chain_id), strict=False):
        Api(home, node).commit(batch)
    latencies: list[float] = []
    sizes: list[int] = []

    def submit(apis: list[Api]) -> None:
        for turn in range(job.requests):
            try:
                batch = waiting.popleft()
            except IndexError:
                return
            sent = time.perf_counter()
            sizes.append(apis[turn % len(apis)].commit(batch))
            latencies.append(time.perf_counter() - sent)
            if not work.in_flight and job.pause:
                time.sleep(_IDLE_GAP_SECONDS)

    clients = [[Api(home, node)] for _ in range(work.in_flight) for node in nodes]
    clients = clients or [[Api(home, node) for node in nodes]]
    before = _settled(monitors)
    cpu, started = _cpu_seconds(job), time.perf_counter()
    with ThreadPoolExecutor(len(clients)) as pool:
        list(pool.map(submit, clients))
    after = _settled(monitors)
    seconds, cpu = time.perf_counter() - started, _cpu_seconds(job) - cpu
    committed = after[0]["transactions"] - before[0]["transactions"]
    if committed != job.requests * work.transactions_per_request:
        raise RuntimeError(
            f"the chain holds {committed} new transactions, not those that were sent"
        )
    return Measured(
        seconds=seconds,
        writes=committed * work.writes_per_transaction,
        committed_bytes=sum(sizes),
        blocks=after[0]["height"] - before[0]["height"],
        latencies=latencies,
        wire_bytes=_wire_bytes(after) - _wire_bytes(before),
        cpu_seconds=cpu,
        peak_memory=max(map(_peak_memory, job.pids.values())),
    )


def _settled(monitors: list[Api]) -> list[Any]:
    """Every node's status, once all have the same last block and are linked to each other."""
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while time.monotonic() < deadline:
        statuses = [monitor.status() for monitor in monitors]
        links = [sum(peer["connected"] for peer in status["peers"]) for status in statuses]
        if len({status["hash"] for status in statuses}) == 1 and min(links) + 1 >= len(links):
            return statuses
        time.sleep(_POLL_SECONDS)
    raise RuntimeError("the nodes did not reach the same block")


def _wire_bytes(statuses: list[Any]) -> int:
    return sum(peer["bytes_sent"] for status in statuses for peer in status["peers"])


def _cpu_seconds(job: Job) -> float:
    threads = (Path(f"/proc/{pid}/task").glob("*/schedstat") for pid in job.pids.values())
    return sum(int(stat.read_text().split()[0]) for stats in threads for stat in stats) / 1e9


def _peak_memory(pid: int) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024


if __name__ == "__main__":
    sys.stdout.buffer.write(
        msgspec.json.encode(drive(msgspec.json.decode(sys.stdin.buffer.read(), type=Job)))
    )

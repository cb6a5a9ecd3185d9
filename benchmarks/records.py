"""Documents, exports and concurrent calls, on four nodes over loopback.

python benchmarks/records.py documents [--mib 2048]
python benchmarks/records.py export [--records 1000000]
python benchmarks/records.py calls [--calls 1000]

Rates of commands count their whole run. `documents` needs six times the file's size in $TMPDIR.
"""

import argparse
import asyncio
import filecmp
import itertools
import json
import multiprocessing
import os
import random
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import trio

from bbext_chain.ledger.genesis import MIB
from bbext_client import AsyncClient, Client
from bbext_tools.cluster import Cluster, free_base_port
from bbext_tools.dealer import Plan, create_chain

BBEXT = str(Path(sys.executable).with_name("bbext"))
NODES = 4
BATCH = 5000
TIMEOUT = 300


class Run(NamedTuple):
    seconds: float
    megabytes: float


@contextmanager
def new_chain() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch) / "chain"
        create_chain(home, Plan(nodes=NODES, base_port=free_base_port(2 * NODES)))
        with Cluster(home) as cluster:
            cluster.start()
            yield home


def command(home: Path, *arguments: str | Path, output: Path = Path(os.devnull)) -> Run:
    """The peak of memory is read from /proc, since a child's own count starts at its parent's."""
    started, peak = time.perf_counter(), 0
    with (
        output.open("wb") as file,
        subprocess.Popen([BBEXT, *arguments, "--home", home], stdout=file) as process,
    ):
        while process.poll() is None:
            with suppress(OSError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak = max([peak, *map(int, re.findall(r"VmHWM:\s*(\d+)", status))])
            time.sleep(0.02)
    if process.returncode:
        sys.exit(f"bbext {arguments[0]} failed")
    return Run(time.perf_counter() - started, peak * 1024 / 1e6)


def documents(mebibytes: int) -> None:
    report = subprocess.check_output([BBEXT, "bench", "--work", "large", "--json"])
    bench = float(re.findall(rb'"figure": ([0-9.]+)', report)[0])
    print(f"1 MiB values, signed beforehand (bbext bench): {bench:.0f} MiB/s", flush=True)
    with new_chain() as home:
        file, copy, value = home / "file", home / "copy", os.urandom(MIB)
        with file.open("wb") as opened:
            opened.writelines(number.to_bytes(8) + value[8:] for number in range(mebibytes))
            os.fsync(opened.fileno())
        for verb, path in (("put", file), ("get", copy)):
            run = command(home, verb, "document", "--file", path)
            rate = mebibytes / run.seconds
            print(
                f"{verb} of {mebibytes} MiB: {rate:.0f} MiB/s, {rate / bench:.2f} times that; "
                f"client memory {run.megabytes:.0f} MB",
                flush=True,
            )
        if not filecmp.cmp(file, copy, shallow=False):
            sys.exit("the copy differs")


def write_until_told(home: Path, pipe: Connection) -> None:
    """Writes and deletes among the exported keys, one commit after another, and times each."""
    with Client(home, node=0) as client:
        spans, last = [], list[str]()
        pipe.send(None)
        while not pipe.poll():
            key, started = f"row/{random.randrange(10**6):07}+{len(spans)}", time.perf_counter()
            client.put_many({key: row(key)}, delete=last)
            spans.append(time.perf_counter() - started)
            last = [key]
        pipe.send(spans)


@contextmanager
def writer(home: Path) -> Iterator[list[float]]:
    context, spans = multiprocessing.get_context("spawn"), list[float]()
    ours, theirs = context.Pipe()
    context.Process(target=write_until_told, args=(home, theirs), daemon=True).start()
    theirs.close()
    ours.recv()
    yield spans
    ours.send(None)
    spans += ours.recv()


def row(key: str) -> str:
    return json.dumps({"id": key, "name": "Ann Lee", "city": "Zurich", "amount": "1234.50"})


def export(count: int) -> None:
    """The keys are loaded in random order, so that neighbours lie in different transactions."""
    numbers = iter(random.Random(1).sample(range(count), count))
    with new_chain() as home, Client(home) as client:
        batches = iter(lambda: [f"row/{n:07}" for n in itertools.islice(numbers, BATCH)], [])
        for _ in client.send_many(client.sign_writes({k: row(k) for k in b}) for b in batches):
            pass
        with writer(home) as calm:
            time.sleep(3)
        usual = statistics.median(calm)
        for form in ("jsonl", "csv"):
            arguments = "export", "--format", form, "--node", "0"
            idle = command(home, *arguments)
            with writer(home) as spans:
                busy = command(home, *arguments, output=home / "export")
            with (home / "export").open("rb") as lines:
                if sum(1 for _ in lines) < count:
                    sys.exit("the export is incomplete")
            print(
                f"{form}: {count / idle.seconds:,.0f} records/s alone, and "
                f"{count / busy.seconds:,.0f} beside writes to the same node, which took "
                f"{statistics.median(spans) / usual:.2f} times their usual {usual * 1000:.1f} ms; "
                f"client memory {busy.megabytes:.0f} MB",
                flush=True,
            )


Call = Callable[[Any, str], Any]


def in_series(home: Path, keys: list[str]) -> None:
    with Client(home, timeout=TIMEOUT) as client:
        for _ in client.send_many(client.sign_writes({key: row(key)}) for key in keys):
            pass


def on_asyncio(home: Path, jobs: list[tuple[Call, str]]) -> None:
    async def run() -> None:
        async with AsyncClient(home, timeout=TIMEOUT) as client:
            await asyncio.gather(*(call(client, key) for call, key in jobs))

    asyncio.run(run())


def on_trio(home: Path, jobs: list[tuple[Call, str]]) -> None:
    async def run() -> None:
        async with AsyncClient(home, timeout=TIMEOUT) as client, trio.open_nursery() as nursery:
            for call, key in jobs:
                nursery.start_soon(call, client, key)

    trio.run(run)


def on_threads(home: Path, jobs: list[tuple[Call, str]]) -> None:
    with Client(home, timeout=TIMEOUT) as client, ThreadPoolExecutor(len(jobs)) as pool:
        list(pool.map(lambda job: job[0](client, job[1]), jobs))


def processor_seconds(work: Callable[..., None], *arguments: object) -> float:
    started = time.process_time()
    work(*arguments)
    return time.process_time() - started


def calls(count: int) -> None:
    """The client's processor time for calls that are all made at once, beside `send_many`."""
    kinds: dict[str, Call] = {
        "put": lambda client, key: client.put(key, row(key)),
        "get": lambda client, key: client.get(key),
        "delete": lambda client, key: client.delete(key),
    }
    with new_chain() as home:
        in_series(home, ["warm"])
        loaded = [f"loaded/{n}" for n in range(count)]
        base = processor_seconds(in_series, home, loaded)
        print(f"send_many: {base / count * 1000:.2f} ms a write. In times that:", flush=True)
        for turn, run in enumerate((on_asyncio, on_trio, on_threads)):
            keys = [f"{run.__name__}/{n}" for n in range(count)]
            works = {name: [(call, key) for key in keys] for name, call in kinds.items()}
            # Each turn deletes another third of the loaded keys.
            works["mix"] = list(zip(itertools.cycle(kinds.values()), loaded[turn:]))
            ratios = (
                f"{name} {processor_seconds(run, home, jobs) / base:.2f}"
                for name, jobs in works.items()
            )
            print(f"{run.__name__}: {', '.join(ratios)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["documents", "export", "calls"])
    parser.add_argument("--calls", type=int, default=1000)
    parser.add_argument("--mib", type=int, default=2048)
    parser.add_argument("--records", type=int, default=1_000_000)
    arguments = parser.parse_args()
    if arguments.what == "documents":
        documents(arguments.mib)
    elif arguments.what == "calls":
        calls(arguments.calls)
    else:
        export(arguments.records)


if __name__ == "__main__":
    main()

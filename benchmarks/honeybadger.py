"""Our broadcast beside HoneyBadgerBFT-Python's own: bytes and CPU time, in one run.

    python benchmarks/honeybadger.py PATH/TO/HoneyBadgerBFT-Python

Needs gevent, and zfec for the host. All parties run in this process, and every message between two
of them is pickled and unpickled. Our figures include whatever is sent after the return. With the
default value, mode and no party down, the exit status is 1 if a target is missed.
"""

import argparse
import gc
import pickle
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from random import Random
from typing import NamedTuple

import gevent
from gevent.queue import Queue

from bbext_chain.core.committee import Committee
from bbext_chain.extension.suite import Mode
from bbext_honeybadger import Broadcasts

MIB = 2**20
BYTES_TARGETS = {4: 0.42} | dict.fromkeys(range(16, 65), 0.37)
CPU_TARGET = 1 / 3

Broadcast = Callable[..., bytes]


class Cost(NamedTuple):
    sent: int
    seconds: float


def measure(broadcast: Broadcast, n: int, value: bytes, down: bool) -> Cost:
    """One broadcast from party 0. With `down`, the last f parties never run."""
    f = Committee.of(n).t
    inboxes = [Queue() for _ in range(n)]
    sent = 0

    def send(source: int, target: int, message: object) -> None:
        nonlocal sent
        if source != target:
            data = pickle.dumps(message)
            sent += len(data)
            message = pickle.loads(data)
        inboxes[target].put((source, message))

    gc.collect()
    start = time.process_time()
    parties = [
        gevent.spawn(broadcast, "sid", i, n, f, 0, lambda: value, inboxes[i].get, partial(send, i))
        for i in range(n - f if down else n)
    ]
    gevent.wait()
    seconds = time.process_time() - start
    if any(party.value != value for party in parties):
        sys.exit(f"not every party of {n} delivered the value")
    return Cost(sent, seconds)


def measure_slow(broadcast: Broadcast, n: int, value: bytes) -> int:
    """The bytes sent to the last party in an epoch in which every party leads a broadcast.

    That party sends, but gets its messages only when the others have nothing left to do.
    """
    f, slow = Committee.of(n).t, n - 1
    inboxes = [[Queue() for _ in range(n)] for _ in range(n)]
    held: list[tuple[Queue, int, object]] = []
    sent, holding = 0, True

    def send(leader: int, source: int, target: int, message: object) -> None:
        nonlocal sent
        if target == slow != source:
            sent += len(pickle.dumps(message))
            if holding:
                held.append((inboxes[leader][target], source, message))
                return
        inboxes[leader][target].put((source, message))

    def party(leader: int, me: int) -> bytes:
        links = inboxes[leader][me].get, partial(send, leader, me)
        return broadcast("sid", me, n, f, leader, lambda: value, *links)

    parties = [gevent.spawn(party, leader, me) for leader in range(n) for me in range(n)]
    gevent.wait()
    holding = False
    for inbox, source, message in held:
        inbox.put((source, message))
    gevent.wait()
    if any(party.value != value for party in parties):
        sys.exit(f"not every party of {n} delivered every value")
    return sent


def print_slow(contenders: tuple[Broadcast, ...], sizes: list[int], value: bytes) -> None:
    print("| N | Host bytes to the slow party | Our bytes | Ratio |")
    print("|--:" * 4 + "|")
    for n in sizes:
        theirs, ours = (measure_slow(broadcast, n, value) for broadcast in contenders)
        print(f"| {n} | {theirs:,} | {ours:,} | {ours / theirs:.3f} |", flush=True)


def load_host(checkout: Path) -> Broadcast:
    if not (checkout / "honeybadgerbft/core/reliablebroadcast.py").is_file():
        sys.exit(f"{checkout} is not a checkout of HoneyBadgerBFT-Python; give its top folder")
    sys.path.insert(0, str(checkout))
    sys.dont_write_bytecode = True
    try:
        theirs: Broadcast = import_module("honeybadgerbft.core.reliablebroadcast").reliablebroadcast
    except ModuleNotFoundError as error:
        sys.exit(f'the host needs {error.name}; install it with "pip install {error.name}"')
    return theirs


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--nodes", type=int, nargs="+")
    parser.add_argument("--size", type=int, default=MIB, help="bytes in the value")
    parser.add_argument("--mode", choices=[mode.value for mode in Mode], default="whole")
    parser.add_argument("--down", action="store_true", help="leave f parties out")
    parser.add_argument(
        "--slow", action="store_true", help="count an epoch's bytes to a slow party"
    )
    parser.add_argument("--runs", type=int, default=7, help="the best CPU time is kept")
    args = parser.parse_args()
    # An epoch holds n * n copies of the value.
    args.nodes = args.nodes or ([4, 6, 7, 16] if args.slow else [4, 7, 16, 31, 64])
    if args.runs < 1 or args.size < 0 or not all(1 <= n <= 256 for n in args.nodes):
        parser.error("--runs must be from 1, --size from 0 and --nodes from 1 to 256")
    if args.slow and (args.down or min(args.nodes) < 4):
        parser.error("--slow needs --nodes from 4, and does not go with --down")

    contenders = load_host(args.checkout), Broadcasts(mode=args.mode).reliablebroadcast
    value = Random(0).randbytes(args.size)
    if args.slow:
        print_slow(contenders, args.nodes, value)
        return 0
    judged = (args.size, args.mode, args.down) == (MIB, "whole", False)
    missed = []
    print("| N | Host bytes | Our bytes | Ratio | Host CPU ms | Our CPU ms | Ratio |")
    print("|--:" * 7 + "|")
    for n in args.nodes:
        runs = [[measure(c, n, value, args.down) for c in contenders] for _ in range(args.runs)]
        theirs, ours = (
            Cost(max(cost.sent for cost in costs), min(cost.seconds for cost in costs))
            for costs in zip(*runs, strict=True)
        )
        size, cpu = ours.sent / max(theirs.sent, 1), ours.seconds / theirs.seconds
        print(
            f"| {n} | {theirs.sent:,} | {ours.sent:,} | {size:.3f} "
            f"| {theirs.seconds * 1000:.1f} | {ours.seconds * 1000:.1f} | {cpu:.2f} |",
            flush=True,
        )
        if judged and n in BYTES_TARGETS and size > BYTES_TARGETS[n]:
            missed.append(f"N = {n}: {size:.3f} of the bytes, above {BYTES_TARGETS[n]}")
        if judged and cpu > CPU_TARGET:
            missed.append(f"N = {n}: {cpu:.2f} of the CPU time, above a third")
    for miss in missed:
        print(f"missed at {miss}", file=sys.stderr)
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())

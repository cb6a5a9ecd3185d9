"""Bolt-Dumbo's single leader on slow uplinks: its own broadcast beside each of our modes.

    python benchmarks/bolt_dumbo.py PATH/TO/dumbo

Needs gevent and coincurve, and zfec for the host. The host's `rbcfastpath` runs for all parties in
this process, in real time. Each party has one uplink, which its links share evenly. The exit status
is 1 unless `relay` is faster than the host.
"""

import argparse
import pickle
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path

import gevent
from coincurve import PrivateKey
from gevent.queue import Queue

from bbext_chain.core.committee import Committee
from bbext_honeybadger import Broadcasts

CHUNK = 4096
TRANSACTION = "Dummy TX".ljust(250)
"""The host counts transactions by these first words."""


class Uplink:
    def __init__(self, me: int, inboxes: list[Queue], mbit: float, delay: float) -> None:
        self._me, self._inboxes, self._delay = me, inboxes, delay
        self._seconds_per_byte = 8 / (mbit * 1e6)
        self._free_at = 0.0
        self._queues = [Queue() for _ in inboxes]
        self.links = [gevent.spawn(self._carry, peer) for peer in range(len(inboxes))]

    def send(self, to: int, message: object) -> None:
        for peer in range(len(self._inboxes)) if to == -1 else (to,):
            if peer == self._me:
                self._inboxes[peer].put((peer, message))
            else:
                self._queues[peer].put(pickle.dumps(message))

    def _carry(self, peer: int) -> None:
        for data in self._queues[peer]:
            for start in range(0, len(data), CHUNK):
                now, size = time.monotonic(), min(CHUNK, len(data) - start)
                self._free_at = max(self._free_at, now) + size * self._seconds_per_byte
                gevent.sleep(self._free_at - now)
            gevent.spawn_later(self._delay, self._inboxes[peer].put, (self._me, pickle.loads(data)))


def seconds_a_block(fast_path: Callable[..., object], args: argparse.Namespace) -> float:
    """Until the last party has the last block."""
    n, inboxes = args.nodes, [Queue() for _ in range(args.nodes)]
    keys = [PrivateKey() for _ in inboxes]
    uplinks = [Uplink(me, inboxes, args.mbit, args.delay_ms / 1000) for me in range(n)]
    blocks: list[object] = []

    def party(me: int) -> None:
        run = partial(fast_path, "sid", me, n, Committee.of(n).t, 0, lambda: TRANSACTION)
        links = inboxes[me].get, uplinks[me].send
        public = [key.public_key for key in keys]
        run(blocks.append, args.blocks, args.transactions, 60, b"", public, keys[me], *links)

    start = time.monotonic()
    gevent.joinall([gevent.spawn(party, me) for me in range(n)], raise_error=True)
    seconds = time.monotonic() - start
    gevent.killall([link for uplink in uplinks for link in uplink.links])
    if len(blocks) != n * args.blocks:
        sys.exit("not every party has every block")
    return seconds / args.blocks


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--nodes", type=int, default=4)
    parser.add_argument("--mbit", type=float, default=4.0, help="each uplink's rate")
    parser.add_argument("--delay-ms", type=float, default=50.0, help="one way")
    parser.add_argument("--transactions", type=int, default=1000, help="of 250 bytes, in a block")
    parser.add_argument("--blocks", type=int, default=6)
    args = parser.parse_args()
    if min(args.nodes, args.mbit, args.transactions, args.blocks) <= 0 or args.delay_ms < 0:
        parser.error("--delay-ms must be from 0, and the other options above 0")
    if not (args.checkout / "rbcbdtbft/core/rbcfastpath.py").is_file():
        sys.exit(f"{args.checkout} is not a checkout of Dumbo; give its top folder")
    sys.path.insert(0, str(args.checkout))
    sys.dont_write_bytecode = True
    try:
        fast_path = import_module("rbcbdtbft.core.rbcfastpath").rbcfastpath
    except ModuleNotFoundError as error:
        sys.exit(f'the host needs {error.name}; install it with "pip install {error.name}"')

    print("| Broadcast | Seconds a block | Blocks a second, over the host's |\n|---|--:|--:|")
    host = ours = seconds_a_block(fast_path, args)
    print(f"| The host's | {host:.2f} | 1.00 |", flush=True)
    for mode in "whole", "shards", "relay":
        Broadcasts(mode=mode).install()
        ours = seconds_a_block(fast_path, args)
        print(f"| `{mode}` | {ours:.2f} | {host / ours:.2f} |", flush=True)
    return ours >= host


if __name__ == "__main__":
    sys.exit(main())

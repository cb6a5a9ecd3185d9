"""Clients that keep requests in flight, and the steady rate at which those commit."""

import statistics
import threading
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from itertools import accumulate, count, islice
from math import inf
from typing import NamedTuple, Self

from bbext_client.home import CLIENT_KEY, read_key
from bbext_lab.bench.api import Api
from bbext_lab.bench.chain import Chain
from bbext_lab.bench.works import WORKS, batches
from bbext_node.errors import NodeError

_POLL_SECONDS = 0.02
_REST_SECONDS = 0.02
_REST_DELAYS = 3
_WARM_UP = 0.25
_SAMPLES = 200


class Job(NamedTuple):
    """Send `requests` of `work` to the nodes `writers`, but none later than after `seconds`.

    Where the work has one request in flight, `pause` lets the chain come to rest after each.
    """

    work: str
    writers: Sequence[int]
    requests: int
    seconds: float = inf
    pause: bool = True


class Commit(NamedTuple):
    """One request. Times are from the start of the load, and `size` counts whole transactions."""

    sent: float
    done: float
    size: int


class Load:
    """Signs the whole job when it is made, and sends it while it is entered.

    Requests that are in flight when it is left are abandoned.
    """

    def __init__(self, chain: Chain, job: Job) -> None:
        home, work, links = chain.cluster.home, WORKS[job.work], chain.setup.links
        source = batches(work, read_key(home / CLIENT_KEY), chain.cluster.genesis.chain_id)
        self.commits: list[Commit] = []
        self._chain, self._job = chain, job
        self._waiting = deque(islice(source, job.requests))
        self._errors: list[Exception] = []
        self._offered_until = job.seconds
        self._pause = 0.0
        if in_flight := work.in_flight_on_links if links else work.in_flight:
            self._clients = [[Api(home, node)] for _ in range(in_flight) for node in job.writers]
        else:
            self._clients = [[Api(home, node) for node in job.writers]]
            if job.pause:
                self._pause = _REST_SECONDS + _REST_DELAYS * (links.delay_ms / 1000 if links else 0)
        self._threads = [
            threading.Thread(target=self._send, args=(apis,), daemon=True) for apis in self._clients
        ]

    def __enter__(self) -> Self:
        self._started = time.perf_counter()
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._waiting.clear()
        while alive := [thread for thread in self._threads if thread.is_alive()]:
            for apis in self._clients:
                for api in apis:
                    api.abandon()
            alive[0].join(_POLL_SECONDS)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    def wait(self, *, drain: bool) -> None:
        """Until no more will be sent and, with `drain`, until all that was sent has committed."""
        while True:
            busy = any(thread.is_alive() for thread in self._threads)
            self.check()
            if not busy or (not drain and self.elapsed >= self._offered_until):
                return
            time.sleep(_POLL_SECONDS)

    def check(self) -> None:
        """Raise `NodeError` if a node has died or a request has failed."""
        self._chain.check_alive()
        if self._errors:
            raise NodeError(f"the load failed: {self._errors[0]}")

    def steady_rate(self) -> float | None:
        return steady_rate(self.commits, self._offered_until)

    def _send(self, apis: list[Api]) -> None:
        try:
            for turn in count():
                if (sent := self.elapsed) >= self._job.seconds:
                    return
                try:
                    batch = self._waiting.popleft()
                except IndexError:
                    self._offered_until = min(self._offered_until, sent)
                    return
                # Each writer keeps its turn for n heights, and so meets every leader.
                size = apis[turn // self._chain.setup.nodes % len(apis)].commit(batch)
                self.commits.append(Commit(sent, self.elapsed, size))
                time.sleep(self._pause)
        except Exception as error:
            self._errors.append(error)
        finally:
            for api in apis:
                api.close()


def steady_rate(commits: Sequence[Commit], until: float) -> float | None:
    """Bytes a second, from after the warm-up to `until`, when the drain began.

    Commits come a block at a time, so this is the slope of the line that best fits the bytes
    committed so far. It is None if nothing had committed by half of that time, which leaves too
    little to call steady.
    """
    ordered = sorted((commit.done, commit.size) for commit in commits)
    if not ordered or ordered[0][0] >= until / 2:
        return None
    times = [done for done, _ in ordered]
    totals = [0, *accumulate(size for _, size in ordered)]
    start = max(_WARM_UP * until, times[0])
    moments = [start + (until - start) * sample / _SAMPLES for sample in range(_SAMPLES + 1)]
    so_far = [totals[bisect_right(times, moment)] for moment in moments]
    return statistics.linear_regression(moments, so_far).slope

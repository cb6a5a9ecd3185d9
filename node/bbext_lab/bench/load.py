"""Clients that keep requests in flight or send them on a schedule, and the rate of commits."""

import random
import statistics
import threading
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import accumulate, count, cycle, islice
from math import inf
from typing import NamedTuple, Self, TypeVar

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
_MOST_CONNECTIONS = 400
"""To one node, which takes 512. A request that finds none free waits, which counts as latency."""

T = TypeVar("T")


class Job(NamedTuple):
    """Send `requests` of `work` to the nodes `writers`, but none later than after `seconds`.

    Where the work has one request in flight, `pause` lets the chain come to rest after each.
    With a `rate`, that many requests a second fall due in all, whatever the chain does. They are
    evenly spaced and go to the writers in rotation, unless they come `at_random`, as those of
    independent users do.
    """

    work: str
    writers: Sequence[int]
    requests: int
    seconds: float = inf
    pause: bool = True
    in_flight: int | None = None
    """For each writer, in place of the work's own number."""
    rate: float | None = None
    at_random: bool = False


class Commit(NamedTuple):
    """One request. Times are from the start of the load, and `size` counts whole transactions.

    A scheduled request counts as `sent` when it was due.
    """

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
        self._apis: list[Api] = []
        if job.rate:
            self._threads = [self._thread(self._keep_schedule, job.rate)]
        elif in_flight := job.in_flight or (work.in_flight_on_links if links else work.in_flight):
            nodes = [*job.writers] * in_flight
            self._threads = [self._thread(self._repeat, [self._connect(node)]) for node in nodes]
        else:
            self._threads = [self._thread(self._repeat, list(map(self._connect, job.writers)))]
            if job.pause:
                self._pause = _REST_SECONDS + _REST_DELAYS * (links.delay_ms / 1000 if links else 0)

    def __enter__(self) -> Self:
        self._started = time.perf_counter()
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._waiting.clear()
        while alive := [thread for thread in self._threads if thread.is_alive()]:
            for api in self._apis:
                api.abandon()
            alive[0].join(_POLL_SECONDS)
        for api in self._apis:
            api.close()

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

    def _thread(self, target: Callable[[T], None], argument: T) -> threading.Thread:
        def run() -> None:
            try:
                target(argument)
            except Exception as error:
                self._errors.append(error)

        return threading.Thread(target=run, daemon=True)

    def _connect(self, node: int) -> Api:
        self._apis.append(api := Api(self._chain.cluster.home, node))
        return api

    def _take(self, now: float) -> bytes | None:
        """Return the next request, unless the job is over."""
        if now < self._job.seconds:
            with suppress(IndexError):
                return self._waiting.popleft()
        self._offered_until = min(self._offered_until, now)
        return None

    def _commit(self, api: Api, batch: bytes, sent: float) -> None:
        size = api.commit(batch)
        self.commits.append(Commit(sent, self.elapsed, size))

    def _repeat(self, apis: list[Api]) -> None:
        for turn in count():
            if (batch := self._take(sent := self.elapsed)) is None:
                return
            # Each writer keeps its turn for n heights, and so meets every leader.
            self._commit(apis[turn // self._chain.setup.nodes % len(apis)], batch, sent)
            time.sleep(self._pause)

    def _keep_schedule(self, rate: float) -> None:
        own = threading.local()

        def send(node: int, batch: bytes, due: float) -> None:
            if not hasattr(own, "api"):
                own.api = self._connect(node)
            try:
                self._commit(own.api, batch, due)
            except NodeError as error:
                self._errors.append(error)

        with ExitStack() as stack:
            pools = {
                node: stack.enter_context(ThreadPoolExecutor(_MOST_CONNECTIONS))
                for node in self._job.writers
            }
            for due, node in schedule(rate, self._job.writers, at_random=self._job.at_random):
                if (batch := self._take(due)) is None:
                    return
                time.sleep(max(due - self.elapsed, 0))
                pools[node].submit(send, node, batch, due)


def schedule(
    rate: float, writers: Sequence[int], *, at_random: bool
) -> Iterator[tuple[float, int]]:
    """Yield when each request is due, and at which node. Every run gets the same, to compare."""
    chance, due = random.Random(0), 0.0
    for writer in cycle(writers):
        yield due, chance.choice(writers) if at_random else writer
        due += chance.expovariate(rate) if at_random else 1 / rate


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

"""Runs cases in a child process.

A run replaces its process's clocks and entropy, which the caller's other threads must never see.
It also needs an event loop of its own, and a fixed `PYTHONHASHSEED` to be the same every time.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from multiprocessing import get_context
from typing import IO

from bbext_chain.sim.scenario import Case, Report
from bbext_lab.lanes.run import run

_one_case_at_a_time = threading.Lock()


def run_in_child(case: Case) -> Report:
    is_named = isinstance(case.broadcast, str) and isinstance(case.agreement, str)
    answer = _ask_worker(case) if is_named else _ask_fork(case)
    if isinstance(answer, Exception):
        raise answer
    return answer


def _ask_worker(case: Case) -> Report | Exception:
    with _one_case_at_a_time:
        worker = _worker(os.getpid())
        assert worker.stdin and worker.stdout
        try:
            _write(worker.stdin, case)
            answer: Report | Exception = pickle.load(worker.stdout)
        except BaseException:
            # Its answer would be taken for that of the next case.
            _stop(worker)
            _worker.cache_clear()
            raise
        return answer


def _ask_fork(case: Case) -> Report | Exception:
    """Only a fork has an oracle that is given as a factory. It keeps the caller's hash seed."""

    def answer() -> None:
        # This thread may belong to the caller's event loop.
        theirs.send(ThreadPoolExecutor().submit(_answer, case).result())

    context = get_context("fork")
    ours, theirs = context.Pipe()
    with ours:
        with theirs:
            context.Process(target=answer, daemon=True).start()
        answered: Report | Exception = ours.recv()
        return answered


@cache
def _worker(parent: int) -> subprocess.Popen[bytes]:
    """Start the process that serves all of `parent`'s cases. A start costs more than a case."""
    worker = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONHASHSEED": "0", "PYTHONPATH": os.pathsep.join(sys.path)},
    )
    atexit.register(_stop, worker)
    return worker


def _stop(worker: subprocess.Popen[bytes]) -> None:
    with suppress(BrokenPipeError), worker:
        worker.terminate()


def _answer(case: Case) -> Report | Exception:
    try:
        return run(case)
    except Exception as error:
        return RuntimeError("".join(traceback.format_exception(error)))


def _write(pipe: IO[bytes], value: object) -> None:
    pickle.dump(value, pipe)
    pipe.flush()


if __name__ == "__main__":
    # An installed engine may print.
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    # The parent ends this process, which then removes the folder of a run under way.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with suppress(EOFError, BrokenPipeError):
        while True:
            _write(answers, _answer(pickle.load(sys.stdin.buffer)))

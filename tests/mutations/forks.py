"""Runs collected tests in forks of this process, so that no run pays for imports. Needs Linux."""

import json
import os
import resource
import select
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path
from typing import NamedTuple

import pytest

PASSED, FAILED, SKIPPED, HUNG = "passed", "failed", "skipped", "hung"

_POLL_SECONDS = 0.25
_IDLE_POLLS = 12
"""A test that sleeps through this many polls waits for something that will never happen."""
_MEMORY_BYTES = 4 * 2**30
"""Far more than any test needs. It ends a mutant that fills a list for ever."""
_SCRATCH = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None


class Outcome(NamedTuple):
    test: str
    verdict: str
    seconds: float
    """Of processor time."""
    observed: object = None


def with_suite(root, paths, main, ignored=()):
    """Collect the tests under these paths, and call `main` with their `Suite`."""
    options = ["-p", "no:terminal", "-p", "no:cacheprovider", "--capture=no", "--timeout=0"]
    options += ["--rootdir", str(root), "--continue-on-collection-errors"]
    options += [f"--ignore={root / path}" for path in ignored]
    suite = Suite(main)
    status = pytest.main([*options, *(str(root / path) for path in paths)], plugins=[suite])
    if not suite.is_done:
        raise SystemExit(suite.error or f"pytest has stopped: {status!r}")


class Suite:
    """A pytest plugin that calls `main` in place of running the tests."""

    def __init__(self, main):
        self._main = main
        self._verdict = PASSED
        self.items = {}
        self.uncollected = []
        self.is_done, self.error = False, ""

    def pytest_collectreport(self, report):
        if report.failed:
            self.uncollected.append(report.nodeid)

    def pytest_internalerror(self, excrepr):
        self.error = str(excrepr)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session):
        self.items = {item.nodeid: item for item in session.items}
        self._main(self)
        self.is_done = True
        return True

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, call):
        if call.excinfo is not None and self._verdict == PASSED:
            is_skip = call.excinfo.errisinstance((pytest.skip.Exception, pytest.xfail.Exception))
            self._verdict = SKIPPED if is_skip else FAILED

    def run(self, limits, prepare=lambda: None, observe=lambda: None):
        """Yield the outcomes of tests in one fork, up to the first that does not pass.

        `limits` gives the tests in order, each with the processor seconds after which it has hung.
        The fork calls `prepare` first, and `observe` after each test.
        """
        with tempfile.TemporaryDirectory(dir=_SCRATCH) as scratch:
            reader, writer = os.pipe()
            if (child := os.fork()) == 0:
                try:
                    prepare()
                    self._run_in_fork(limits, observe, writer, scratch)
                except BaseException:
                    os.write(writer, json.dumps(traceback.format_exc()).encode() + b"\n")
                finally:
                    os._exit(0)
            os.close(writer)
            try:
                lines = _lines(reader, child)
                for test, limit in limits.items():
                    message = json.loads(next(lines, "null"))
                    if isinstance(message, str):
                        raise RuntimeError(f"a fork failed outside its tests:\n{message}")
                    yield (outcome := Outcome(test, *(message or (HUNG, limit))))
                    if outcome.verdict != PASSED:
                        return
            finally:
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
                os.close(reader)

    def _run_in_fork(self, limits, observe, writer, scratch):
        tempfile.tempdir = scratch
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, _MEMORY_BYTES))
        sys.addaudithook(_skip_at_a_new_python)
        items = [self.items[test] for test in limits]
        with open(writer, "w", closefd=False) as pipe:
            for item, following in zip(items, [*items[1:], None], strict=True):
                started = time.process_time()
                # Nothing handles this timer's signal, so it ends the process wherever that is.
                signal.setitimer(signal.ITIMER_PROF, limits[item.nodeid])
                item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
                message = self._verdict, time.process_time() - started, observe()
                print(json.dumps(message), file=pipe, flush=True)
                if self._verdict != PASSED:
                    return


def _skip_at_a_new_python(event, arguments):
    """Another process would load the unchanged code, and be left behind when the fork is ended."""
    if event == "subprocess.Popen" and Path(arguments[0]).parent == Path(sys.executable).parent:
        pytest.skip("it starts another process")


def _lines(reader, child):
    """What the child writes, until it ends or has gone to sleep for good."""
    buffered, idle_polls, before = b"", 0, None
    while idle_polls < _IDLE_POLLS:
        if select.select([reader], [], [], _POLL_SECONDS)[0]:
            if not (data := os.read(reader, 2**16)):
                return
            *lines, buffered = (buffered + data).split(b"\n")
            yield from lines
            idle_polls = 0
        else:
            fields = Path(f"/proc/{child}/stat").read_text().rpartition(")")[2].split()
            state, ticks = fields[0], fields[11:13]
            idle_polls = idle_polls + 1 if (state, ticks) == ("S", before) else 0
            before = ticks

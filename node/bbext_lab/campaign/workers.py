"""Runs schedules in child processes, whose hashes are fixed so that a seed replays exactly."""

import gc
import os
import subprocess
import sys
from collections.abc import Generator
from contextlib import ExitStack

import msgspec

from bbext_lab.campaign.schedule import Outcome, run_schedule
from bbext_node.process.allocator import tune_process


def run_schedules(
    seeds: range, *, changes: bool = False, jobs: int = 1, trace: bool = False
) -> Generator[Outcome, None, None]:
    """Yield the outcomes in the order of `seeds`. With `trace`, events go to standard error."""
    with ExitStack() as exits:
        workers = []
        for job in range(jobs := min(jobs, len(seeds))):
            own = seeds[job::jobs]
            task = msgspec.json.encode([own.start, own.stop, own.step, changes, trace])
            worker = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, task],
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONHASHSEED": "0"},
            )
            workers.append(exits.enter_context(worker))
            exits.callback(worker.terminate)
        for number, seed in enumerate(seeds):
            output = workers[number % jobs].stdout
            assert output is not None
            if line := output.readline():
                yield msgspec.json.decode(line, type=Outcome)
            else:
                yield Outcome(seed, 0, 0, False, 0, "", ["the schedule's process has ended"])
                return


def _work(start: int, stop: int, step: int, changes: bool, trace: bool) -> None:
    tune_process()
    for seed in range(start, stop, step):
        outcome = run_schedule(seed, changes=changes, trace=_print if trace else lambda _: None)
        print(msgspec.json.encode(outcome).decode(), flush=True)
        gc.collect()


def _print(line: str) -> None:
    print(line, file=sys.stderr)


if __name__ == "__main__":
    _work(*msgspec.json.decode(sys.argv[1]))

"""Power cuts for a node's process: `python -m ... FOLDER SEED MOMENT` runs `bbext node`.

SIGKILL alone loses nothing that was written, since the kernel still has it. So this process keeps
what each of the node's syncs has made durable, with `bbext_lab.power`. After SIGUSR1 it waits until
the node is about to sync the kind of file that MOMENT names, puts beside `data/` what the disk
might hold at that instant, and kills itself. `power_on` then puts that in the place of `data/`.

A number as MOMENT is the sync to cut at, counted from the start, and needs no signal.
"""

import os
import shutil
import signal
import sqlite3
import sys
import threading
import time
import traceback
from contextlib import closing, suppress
from pathlib import Path
from random import Random
from typing import Any

from bbext_lab.power import Disks, write_image
from bbext_node.errors import NodeError
from bbext_node.home.folder import DATA, DATABASE, JOURNAL

MOMENTS = ("bodies", "journal", "wal", "database")
SIGNAL = signal.SIGUSR1

_SURVIVORS = "data.survivors"
_SEALED = "*/sealed/*"
_PATIENCE_SECONDS = 1.0
_PASSED_SYNCS = 3


def outage_command(folder: Path, seed: int, moment: str) -> list[str]:
    return [sys.executable, "-P", "-m", "bbext_lab.chaos.outage", str(folder), str(seed), moment]


def power_on(folder: Path) -> set[str]:
    """Leave a dead node with what survived its cut. Returns the kinds of file that lost bytes."""
    data, survivors = folder / DATA, folder / _SURVIVORS
    if not survivors.exists():
        raise NodeError(f"the node in {folder} has ended before its power was cut")
    damaged = set()
    for path in data.rglob("*"):
        left = survivors / path.relative_to(data)
        if path.is_file() and not (left.exists() and _alike(path, left)):
            damaged.add(_kind(folder, path))
    shutil.rmtree(data)
    survivors.rename(data)
    return damaged & set(MOMENTS)


class Outage(Disks):
    """Body files that were sealed before the start never change again, and are not read."""

    def __init__(self, folder: Path, random: Random, moment: str) -> None:
        super().__init__(folder)
        self.before_sync = self._count
        self._folder, self._random, self._moment = folder, random, moment
        self._sealed = set((folder / DATA).glob(_SEALED))
        self._sealed_names = {path.name for path in self._sealed}
        self._syncs_left = int(moment) if moment.isdecimal() else None

    def await_signal(self) -> None:
        signal.sigwait({SIGNAL})
        if self._moment == "database":
            self._syncs_left = 1
            # Only a checkpoint writes to this file, and the node's next may be far off.
            with suppress(sqlite3.Error), closing(sqlite3.connect(self._folder / DATABASE)) as db:
                db.execute("PRAGMA wal_checkpoint(PASSIVE)")
        else:
            self._syncs_left = self._random.randint(1, _PASSED_SYNCS)
        # A node that has lost its quorum may never sync that file again.
        time.sleep(_PATIENCE_SECONDS)
        self._cut()

    def _count(self, path: Path) -> None:
        due = self._moment not in MOMENTS or self._moment == _kind(self._folder, path)
        if due and self._syncs_left is not None:
            self._syncs_left -= 1
            if not self._syncs_left:
                self._cut()

    def _cut(self) -> None:
        """No sync returns from here on, so the node promises nothing that the image may lack."""
        data, draft = self._folder / DATA, self._folder / f"{_SURVIVORS}.draft"
        with self._lock:
            try:
                write_image(self.survivors(data, self._random), draft)
                for path in self._sealed:
                    (draft / path.relative_to(data)).hardlink_to(path)
                draft.rename(self._folder / _SURVIVORS)
            except OSError:
                traceback.print_exc()
            finally:
                os.kill(os.getpid(), signal.SIGKILL)

    def _names(self, folder: Any) -> Any:
        return {k: v for k, v in super()._names(folder).items() if k not in self._sealed_names}


def _kind(folder: Path, path: Path) -> str:
    if path.is_relative_to(folder / JOURNAL):
        return "journal"
    if path.suffix in (".log", ".body"):
        return "bodies"
    return {f"{folder / DATABASE}": "database", f"{folder / DATABASE}-wal": "wal"}.get(
        str(path), ""
    )


def _alike(one: Path, other: Path) -> bool:
    return one.samefile(other) or one.read_bytes() == other.read_bytes()


def _run(folder: Path, seed: str, moment: str) -> None:
    from bbext_tools.cli import main

    signal.pthread_sigmask(signal.SIG_BLOCK, {SIGNAL})
    (folder / DATA).mkdir(mode=0o700, exist_ok=True)
    with Outage(folder, Random(seed), moment) as outage:
        threading.Thread(target=outage.await_signal, daemon=True).start()
        sys.argv[1:] = ["node", "--home", str(folder)]
        main()


if __name__ == "__main__":
    _run(Path(sys.argv[1]).resolve(), *sys.argv[2:])

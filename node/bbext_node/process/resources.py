"""The descriptors and the memory that the system gives this process."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_AMPLE_DESCRIPTORS = 65_536
"""Far more than a node's clients, peers and files need. The hard limit can be a billion."""
_MEMORY_FILES = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}


def claim_descriptors() -> int:
    """Raise the soft limit on open files towards the hard one, and return it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _AMPLE_DESCRIPTORS)), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def memory_limit(process: Path = Path("/proc/self")) -> int:
    """The machine's memory in bytes, or the lowest limit of a control group above `process`."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, ValueError):
        for path in _limit_files(process):
            # A group with no limit has no such file, or the word "max" in it.
            with suppress(OSError, ValueError):
                limits.append(int(path.read_text()))
    return min(limits)


def _limit_files(process: Path) -> Iterator[Path]:
    groups = {}
    for line in (process / "cgroup").read_text(errors="replace").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(name)
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, source = line.partition(" - ")
        (root, point), kind = mount.split()[3:5], source.partition(" ")[0]
        if kind in groups:
            # A container has only its own part of the tree mounted.
            inside = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else Path()
            for group in (inside, *inside.parents):
                yield from (point / group / name for name in _MEMORY_FILES[kind])

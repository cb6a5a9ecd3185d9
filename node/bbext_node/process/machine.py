"""How much is left of the disks and the descriptors that the node's process needs."""

import logging
import os
import resource
from collections.abc import Iterator

import trio

from bbext_node.health import Concern, Health, Kind
from bbext_node.home.parts import Parts

FULL_SHARE = 0.85
"""A warning from here on leaves time to act, since a chain only grows."""
LEAST_FREE_BYTES = 256 * 2**20
"""A small disk is as good as full below this, which one full mempool takes."""

_WATCH_SECONDS = 1
_LOGGED = (Kind.DISK_SPACE, Kind.INODES, Kind.DESCRIPTORS, Kind.NO_QUORUM, Kind.BEHIND)
"""The other kinds are logged where they arise."""

logger = logging.getLogger(__name__)


def warnings(parts: Parts) -> Iterator[Concern]:
    for path, free, total, free_inodes, inodes in parts.disks():
        if total and free < max((1 - FULL_SHARE) * total, LEAST_FREE_BYTES):
            yield Concern(
                Kind.DISK_SPACE,
                f"the disk of {path} is {1 - free / total:.0%} full, with {free / 2**20:,.0f} MiB "
                "left; add space, since the node stops when it cannot write",
            )
        if free_inodes < (1 - FULL_SHARE) * inodes:
            yield Concern(
                Kind.INODES,
                f"the disk of {path} has {free_inodes:,} of its {inodes:,} inodes left; remove "
                "files that you do not need, since the node stops when it cannot make one",
            )
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if (used := _open_descriptors(limit)) > FULL_SHARE * limit:
        yield Concern(
            Kind.DESCRIPTORS,
            f"this process has {used:,} of its {limit:,} descriptors open; raise the limit with "
            "ulimit -n or LimitNOFILE",
        )


async def watch(parts: Parts, health: Health) -> None:
    """Log warnings as they arise, and stop the node if its folder is taken from under it."""
    standing: set[Kind] = set()
    while True:
        parts.check()
        concerns = [concern for concern in health.warnings() if concern.kind in _LOGGED]
        for concern in concerns:
            if concern.kind not in standing:
                logger.warning("%s", concern.message)
        standing = {concern.kind for concern in concerns}
        await trio.sleep(_WATCH_SECONDS)


def _open_descriptors(limit: int) -> int:
    try:
        return len(os.listdir("/proc/self/fd"))
    except FileNotFoundError:
        return 0
    except OSError:
        # Counting them takes one more.
        return limit

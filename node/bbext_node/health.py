"""The one list of warnings, which the status, `/health`, the metrics and the dashboard all show."""

from collections.abc import Callable, Iterable, Iterator
from enum import StrEnum
from typing import NamedTuple

import trio

from bbext_node.chain.chain import Chain
from bbext_node.chain.hosted import Hosted
from bbext_node.directory import Directory

BEHIND_BLOCKS = 32
"""A node that follows a busy chain trails by a few blocks, and one reply brings this many."""
LINKING_SECONDS = 5
"""A node that has just started needs this long, at most, to dial its peers."""


class Kind(StrEnum):
    APPLICATION = "application"
    NO_QUORUM = "no-quorum"
    BEHIND = "behind"
    LOST_VOTES = "lost-votes"
    DAMAGED_BLOCKS = "damaged-blocks"
    DISK_SPACE = "disk-space"
    INODES = "inodes"
    DESCRIPTORS = "descriptors"
    CLOCK = "clock"
    LINKS = "links"


class Concern(NamedTuple):
    """Something that an operator should put right. `message` has the cause and the way out."""

    kind: Kind
    message: str

    @property
    def is_grave(self) -> bool:
        """Whether clients are better off at another node."""
        return self.kind in (Kind.APPLICATION, Kind.NO_QUORUM, Kind.BEHIND)


class Health:
    def __init__(self, chain: Chain, directory: Directory) -> None:
        self.sources: list[Callable[[], Iterable[Concern]]] = [self._of_chain, self._of_peers]
        """Other parts of the node, and its process, add theirs. None may block."""
        self._chain = chain
        self._directory = directory
        self._started = trio.current_time()

    def warnings(self) -> list[Concern]:
        """Return all that stand now, in the order of `Kind`."""
        found = [concern for source in self.sources for concern in source()]
        return sorted(found, key=lambda concern: list(Kind).index(concern.kind))

    def application_problem(self) -> str | None:
        application = self._chain.application
        return application.problem() if isinstance(application, Hosted) else None

    def _of_chain(self) -> Iterator[Concern]:
        if problem := self.application_problem():
            yield Concern(Kind.APPLICATION, f"the application cannot run blocks: {problem}")
        if heights := self._chain.damage.heights:
            more = f" and {len(heights) - 1} more are" if len(heights) > 1 else " is"
            way = "this node is fetching a copy from its peers. Check the disk"
            if not self._directory.sought:
                way = "this node has no peers, so put the files back or restore a backup"
            yield Concern(
                Kind.DAMAGED_BLOCKS, f"block {min(heights)}{more} missing or damaged on disk; {way}"
            )
        elif self._chain.damage.segments:
            yield Concern(Kind.DAMAGED_BLOCKS, "a body file is damaged, and is being checked")

    def _of_peers(self) -> Iterator[Concern]:
        epochs, own = self._chain.epochs, self._chain.tip.height
        committee, peers = (
            epochs.history.newest.committee,
            self._directory.of(epochs.history.newest),
        )
        heights = sorted((p.height for p in peers.values() if p.height is not None), reverse=True)
        linked = len(heights) + epochs.is_member
        if linked < committee.quorum and trio.current_time() >= self._started + LINKING_SECONDS:
            yield Concern(
                Kind.NO_QUORUM,
                f"this node reaches {linked} of the {committee.n} validators, and a block needs "
                f"{committee.quorum}; start the others, or mend the links to them",
            )
        # Up to t peers may lie about their heights.
        if len(heights) > committee.t and (lag := heights[committee.t] - own) > BEHIND_BLOCKS:
            yield Concern(
                Kind.BEHIND,
                f"this node is {lag} blocks behind its peers, so its answers are out of date "
                "until it has caught up",
            )

"""The old blocks that this node has found damaged, until `sync/healer.py` has mended them."""

import logging
from collections import Counter
from collections.abc import Callable
from typing import TypeVar

from bbext_node.wakeup import Wakeup
from bbext_storage.bodies import Bodies
from bbext_storage.errors import BlockDamaged
from bbext_storage.store import ChainStore

T = TypeVar("T")

logger = logging.getLogger(__name__)


class Damage:
    def __init__(self, store: ChainStore) -> None:
        self.heights: set[int] = set()
        self.segments: set[int] = set()
        """The body files in which damage has been seen. Every block in them is to be checked."""
        self.awaited: Counter[int] = Counter()
        """The damaged blocks that tasks are waiting for in `outwait`, with how many for each."""
        self.healed = 0
        self.changed = Wakeup()
        self._store = store
        store.block_bytes.on_damage = self._note

    def survey(self, bodies: Bodies) -> None:
        """Find the body files that are missing or too short, and keep new bytes out of them."""
        self.segments, last_closed = self._store.block_bytes.survey()
        bodies.skip_past(last_closed)
        if self.segments:
            logger.warning(
                "%d files in %s are missing or cut short, the first with the number %d; "
                "this node will fetch their blocks again",
                len(self.segments),
                self._store.body_files.folder,
                min(self.segments),
            )

    async def outwait(self, read: Callable[[], T]) -> T:
        """Call `read`, and call it again whenever a damaged block that stopped it is healed."""
        while True:
            try:
                return read()
            except BlockDamaged as error:
                height = error.height
            self.awaited += Counter([height])
            self.changed.notify()
            try:
                while height in self.heights:
                    await self.changed.wait()
            finally:
                self.awaited -= Counter([height])

    def note_healed(self, height: int) -> None:
        self.heights.discard(height)
        self.healed += 1
        self.changed.notify()

    def _note(self, error: BlockDamaged, segment: int | None) -> None:
        if not self.heights:
            logger.warning("%s; this node will fetch that block again", error.finding)
        if error.height not in self.heights:
            self.heights.add(error.height)
            if segment is not None:
                self.segments.add(segment)
            self.changed.notify()

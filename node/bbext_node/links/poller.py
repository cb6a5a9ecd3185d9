"""Reads and writes for all of a node's links, from two tasks.

A vote is a few dozen bytes to and from each peer. Waking a task for each link, and arming its
socket again after each read, costs more than the cipher and the system calls together. So the
sockets stay in one epoll set, and the links' work runs as plain calls.
"""

import select
from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from bbext_node.wakeup import Wakeup


@dataclass
class _Reader:
    read: Callable[[], bool]
    done: trio.Event = field(default_factory=trio.Event)
    error: Exception | None = None


class Poller:
    def __init__(self) -> None:
        self._readers: dict[int, _Reader] = {}
        self._writes: dict[Callable[[], None], None] = {}
        self._is_reading = False
        self._writes_due = Wakeup()

    async def run(self, *, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Serve until cancelled. The links may call once this has started."""
        with select.epoll() as self._epoll:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_writing)
                task_status.started()
                while True:
                    await trio.lowlevel.wait_readable(self._epoll)
                    self._read_all()
                    self._write_all()

    async def keep_reading(self, descriptor: int, read: Callable[[], bool]) -> None:
        """Call `read` whenever the socket is readable, until it returns False or raises."""
        await trio.lowlevel.checkpoint_if_cancelled()
        reader = self._readers[descriptor] = _Reader(read)
        self._epoll.register(descriptor, select.EPOLLIN)
        try:
            await reader.done.wait()
        finally:
            del self._readers[descriptor]
            if not self._epoll.closed:
                self._epoll.unregister(descriptor)
        if reader.error:
            raise reader.error

    def write_soon(self, write: Callable[[], None]) -> None:
        """Call `write` once, after the running task has queued all that it has to send."""
        if not (self._writes or self._is_reading):
            self._writes_due.notify()
        self._writes[write] = None

    def _read_all(self) -> None:
        self._is_reading = True
        for descriptor, _ in self._epoll.poll(0):
            reader = self._readers[descriptor]
            try:
                if not (reader.done.is_set() or reader.read()):
                    reader.done.set()
            except Exception as error:
                reader.error = error
                reader.done.set()
        self._is_reading = False

    async def _keep_writing(self) -> None:
        while True:
            self._write_all()
            await self._writes_due.wait()

    def _write_all(self) -> None:
        writes, self._writes = self._writes, {}
        for write in writes:
            write()

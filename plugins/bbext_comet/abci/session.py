"""The connections to one run of the application, from a known state until one of them breaks.

An application that outlives its node may hold a block that it has run and not committed. Info does
not tell: some applications then report that block's height, and others the one before. So the
courier's file says what was last asked, and of which run of the application:

    no open block, or another run      go on from the height that Info reports
    a block has run, in this run       go on with its response, which the courier has kept
    anything else                      wait until the application is started again
"""

import fcntl
import logging
import os
import socket
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import trio

from bbext_comet.abci import courier
from bbext_comet.abci.connection import Connection, Lost, dial
from bbext_comet.abci.incarnation import UNKNOWN, incarnation
from bbext_comet.schema import Message, pb
from bbext_node.host import Address
from bbext_storage.errors import file_errors

_PHASE, _LABEL = "call", "block"
_POLL_SECONDS = 0.02
_PATIENCE_SECONDS = 2

logger = logging.getLogger(__name__)


class Session:
    def __init__(
        self, folder: Path, file: int, streams: list[trio.SocketStream], incarnation: bytes
    ) -> None:
        self.incarnation = incarnation
        self.consensus, self.mempool, self.query = map(Connection, streams)
        self.held: tuple[bytes, Message] | None = None
        """The label and the response of a block that the application has run for an earlier
        session. It takes no other block before the Commit of that one."""
        self._label = folder / _LABEL
        self._file = file

    async def finalize(self, label: bytes, **fields: object) -> Message:
        """Run a block. A later session may get `label` back, in `held`."""
        with file_errors(self._label):
            descriptor = os.open(self._label, os.O_WRONLY | os.O_CREAT, 0o666)
            # Emptying a file makes some file systems write it out at once.
            with open(descriptor, "wb") as file:
                file.write(label)
                file.truncate()
        return await self.consensus.call("finalize_block", **fields)

    def disown(self) -> Lost:
        """The held block is not the one that the chain goes on with."""
        with file_errors(self._label.parent):
            os.pwrite(self._file, courier.BUSY, 0)
        return Lost("it has run another block than the chain's next")


@asynccontextmanager
async def open_session(address: Address | Path, folder: Path) -> AsyncIterator[Session]:
    """The body is cancelled if a connection breaks, and a group with `Lost` is raised."""
    async with AsyncExitStack() as stack:
        with file_errors(folder):
            file = os.open(folder / _PHASE, os.O_RDWR | os.O_CREAT, 0o666)
        stack.callback(os.close, file)
        await _await_courier(file)
        direct, mempool, query = [
            await stack.enter_async_context(await dial(address)) for _ in range(3)
        ]
        run, held = incarnation(address, direct), None
        with file_errors(folder):
            record = (folder / _PHASE).read_bytes()
            phase, last_run = record[:1] or courier.IDLE, record[1 : courier.RESPONSE_AT]
            if phase == courier.IDLE or (run != last_run and UNKNOWN not in (run, last_run)):
                os.pwrite(file, courier.IDLE + run, 0)
            elif phase == courier.RAN and run == last_run != UNKNOWN:
                response = pb.Response.FromString(record[courier.RESPONSE_AT :])
                held = (folder / _LABEL).read_bytes(), response.finalize_block
            else:
                await _await_restart(direct)
                os.pwrite(file, courier.IDLE, 0)
                raise Lost("it has been stopped")
        # A power cut here does not end an application elsewhere.
        carried = await stack.enter_async_context(_start_courier(direct, file, run == UNKNOWN))
        await direct.aclose()
        session = Session(folder, file, [carried, mempool, query], run)
        session.held = held
        async with trio.open_nursery() as nursery:
            for connection in (session.consensus, session.mempool, session.query):
                nursery.start_soon(connection.run)
            yield session
            nursery.cancel_scope.cancel()


async def _await_courier(file: int) -> None:
    warn_at = trio.current_time() + _PATIENCE_SECONDS
    while True:
        with suppress(BlockingIOError):
            return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if trio.current_time() > warn_at:
            logger.warning("waiting for the application to finish a call that it was given earlier")
            warn_at = float("inf")
        await trio.sleep(_POLL_SECONDS)


async def _await_restart(stream: trio.SocketStream) -> None:
    logger.error(
        "the application may hold a block that it has not committed, and no block may run twice; "
        "restart the application now, and this node will go on by itself"
    )
    with suppress(trio.BrokenResourceError):
        while await stream.receive_some():
            pass


def _start_courier(direct: trio.SocketStream, file: int, durable: bool) -> trio.SocketStream:
    ours, theirs = socket.socketpair()
    descriptors = theirs.fileno(), direct.socket.fileno(), file
    with theirs:
        try:
            process = subprocess.Popen(
                [sys.executable, "-IS", courier.__file__, *map(str, (*descriptors, int(durable)))],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=descriptors,
                start_new_session=True,
            )
        except OSError as error:
            ours.close()
            raise Lost(f"this node cannot start a process: {error.strerror}") from None
    trio.lowlevel.start_thread_soon(process.wait, lambda _: None)
    return trio.SocketStream(trio.socket.from_stdlib_socket(ours))

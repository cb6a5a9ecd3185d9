"""A forked copy of the application, which answers calls that the chain does not depend on.

A thread would share the GIL with consensus, could not be stopped, and would run beside
`finalize_block` on an object that was never written for that. A fork has the object as it was
between two blocks, to itself. It never touches the database: it asks the node for each record.
"""

import gc
import os
import pickle
import signal
import socket
import stat
import traceback
import weakref
from collections.abc import Awaitable, Callable
from contextlib import suppress
from io import BufferedRWPair
from pathlib import Path
from typing import Any, NoReturn

import msgspec
import trio

from bbext_chain.ledger.application import Application, State
from bbext_chain.ledger.ranges import Piece, Scanned
from bbext_chain.ledger.transaction import Rejected

CALL_SECONDS = 30

_LENGTH_BYTES = 8
_PIECE_BYTES = 2**18

Read = Callable[[str, tuple[Any, ...]], Awaitable[Any]]
"""Answers `get` or `scan`, given its arguments."""


class ApplicationFailed(Exception):
    """The application raised, crashed or ran out of time in a call outside a block."""


class Worker:
    """The process ends when this object is closed or collected, or the node ends."""

    def __init__(self, application: Application, data: Path, niceness: int) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            if (pid := os.fork()) == 0:
                _serve(application, theirs, data, niceness)
        self._stream = trio.SocketStream(trio.socket.from_stdlib_socket(ours))
        self.close = weakref.finalize(self, _end, pid, ours)

    async def call(self, method: str, argument: Any, read: Read) -> Any:
        """After anything but a result or `Rejected`, the worker is of no more use."""
        try:
            await self._send((method, argument))
            while (reply := await self._receive())[0] in ("get", "scan"):
                await self._send(await read(*reply))
        except (trio.BrokenResourceError, EOFError):
            problem = f"crashed, or took over {CALL_SECONDS} seconds"
            raise ApplicationFailed(f"the application's {method} {problem}") from None
        if reply[0] == "rejected":
            raise Rejected(*reply[1])
        if reply[0] == "raised":
            raise ApplicationFailed(f"the application's {method} raised:\n{reply[1]}")
        return reply[1]

    async def _send(self, message: object) -> None:
        await self._stream.send_all(_encode(message))

    async def _receive(self) -> Any:
        data = bytearray()
        while len(data) < _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES]):
            if not (piece := await self._stream.receive_some(_PIECE_BYTES)):
                raise EOFError
            data += piece
        return pickle.loads(memoryview(data)[_LENGTH_BYTES:])


def run(application: Application, method: str, argument: Any, state: State) -> Any:
    """Make one call, and give its result as plain data."""
    if method == "check":
        for transaction in argument:
            application.check(transaction)
        return None
    if method == "info":
        return msgspec.json.decode(msgspec.json.encode(application.info()))
    answer: Any = application.query(argument, state)
    if isinstance(answer, str):
        return answer.encode()
    return answer if type(answer) is bytes else bytes(memoryview(b"" if answer is None else answer))


class _Node(Scanned):
    """The node, as the forked process sees it. Implements `State`."""

    def __init__(self, file: BufferedRWPair) -> None:
        self._file = file

    def get(self, key: str) -> bytes | None:
        # A key that is not text fails here, as the application's own error.
        self.send(("get", (str.encode(key).decode(),)))
        value: bytes | None = self.receive()
        return value

    def scan(self, start: str, stop: str | None, rows: int) -> Piece:
        self.send(("scan", (start, stop, rows)))
        piece: Piece = self.receive()
        return piece

    def send(self, message: object) -> None:
        self._file.write(_encode(message))
        self._file.flush()

    def receive(self) -> Any:
        return pickle.loads(self._file.read(int.from_bytes(self._file.read(_LENGTH_BYTES))))


def _serve(application: Application, link: socket.socket, data: Path, niceness: int) -> NoReturn:
    try:
        # What was inherited is the node's to finalise.
        gc.freeze()
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        _let_go(link.fileno(), data)
        if niceness:
            _stand_back(niceness)
        node = _Node(link.makefile("rwb"))
        while True:
            method, argument = node.receive()
            signal.setitimer(signal.ITIMER_REAL, CALL_SECONDS)
            try:
                reply = "result", run(application, method, argument, node)
            except Rejected as error:
                reply = "rejected", (str(error.code), str(error))
            except BaseException:
                reply = "raised", traceback.format_exc()
            signal.setitimer(signal.ITIMER_REAL, 0)
            node.send(reply)
    finally:
        os._exit(0)


def _let_go(link: int, data: Path) -> None:
    """Hold none of the node's connections, stored files or locks. Their numbers stay taken."""
    nothing = os.open(os.devnull, os.O_RDWR)
    for entry in list(Path("/proc/self/fd").iterdir()):
        with suppress(OSError):
            mode, descriptor = entry.stat().st_mode, int(entry.name)
            nodes = (
                stat.S_ISSOCK(mode) or stat.S_ISDIR(mode) or entry.readlink().is_relative_to(data)
            )
            if nodes and descriptor > 2 and descriptor != link:
                os.dup2(nothing, descriptor)


def _stand_back(niceness: int) -> None:
    """Linux may share the processors by session first, and would charge this work to the node's."""
    os.nice(niceness)
    os.setsid()
    with suppress(OSError):
        Path("/proc/self/autogroup").write_text(str(niceness))


def _end(pid: int, link: socket.socket) -> None:
    link.close()
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGKILL)
    # A process of low priority can take long to die. Python may start no thread while it exits,
    # and then the system collects the process.
    with suppress(RuntimeError):
        trio.lowlevel.start_thread_soon(lambda: os.waitpid(pid, 0), lambda _: None)


def _encode(message: object) -> bytes:
    data = pickle.dumps(message)
    return len(data).to_bytes(_LENGTH_BYTES) + data

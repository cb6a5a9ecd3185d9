"""What clients can make the application do outside a block: `check`, `query` and `info`."""

import logging
import math
import traceback
from dataclasses import dataclass, field
from typing import Any

import trio

from bbext_chain.ledger.application import Application, Carrier
from bbext_chain.ledger.kv import KeyValueStore
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_node.chain.handles import handle_used_by
from bbext_node.chain.reads import ReadQueue
from bbext_node.chain.worker import CALL_SECONDS, ApplicationFailed, Worker, run
from bbext_node.wakeup import cooperatively
from bbext_storage.errors import StorageError
from bbext_storage.store import ChainStore

INFO_SECONDS = 2

_BRIEF = (
    KeyValueStore.check,
    KeyValueStore.query,
    Carrier.check,
    Application.query,
    Application.info,
)
"""These cost no more than their input and their answer, so they need no worker."""
_WARNING_INTERVAL_SECONDS = 60

logger = logging.getLogger(__name__)


@dataclass
class _Pool:
    """The workers of one method. `idle` ones were forked at `height`.

    A method that `stays` runs in the node itself, since a worker would lack something that it uses.
    """

    room: trio.Semaphore
    niceness: int
    height: int = 0
    idle: list[Worker] = field(default_factory=list)
    stays: bool = False


class Calls:
    """Each raises the application's `Rejected`, or `ApplicationFailed` for any other failure."""

    def __init__(self, application: Application, store: ChainStore, reads: ReadQueue) -> None:
        self._application = application
        self._store = store
        self._reads = reads
        self._pools = {
            "check": _Pool(trio.Semaphore(4), 0),
            "query": _Pool(trio.Semaphore(4), 15),
            "info": _Pool(trio.Semaphore(1), 15),
        }
        self._info: Any = {}
        self._warned_at = -math.inf

    async def check(self, transactions: list[Transaction]) -> None:
        if self.is_brief("check"):
            await cooperatively(map(self._application.check, transactions))
        elif transactions:
            await self._call("check", transactions)

    async def query(self, path: str) -> bytes:
        """The answer at one height, whatever commits meanwhile."""
        answer: bytes = await self._call("query", path)
        return answer

    async def info(self) -> Any:
        """The last answer, if the application fails or is slow now. Never raises."""
        try:
            with trio.fail_after(INFO_SECONDS):
                self._info = await self._call("info", None)
        except (trio.TooSlowError, Rejected, ApplicationFailed) as error:
            if trio.current_time() >= self._warned_at + _WARNING_INTERVAL_SECONDS:
                self._warned_at = trio.current_time()
                cause = str(error) or f"it took over {INFO_SECONDS} seconds"
                logger.warning("the status lacks the application's newest info: %s", cause)
        return self._info

    def is_brief(self, method: str) -> bool:
        return getattr(getattr(self._application, method), "__func__", None) in _BRIEF

    async def _call(self, method: str, argument: Any) -> Any:
        if self.is_brief(method):
            if method != "query":
                return run(self._application, method, argument, self._store)
            async with self._reads.take():
                return run(self._application, method, argument, self._store)
        pool = self._pools[method]
        if pool.stays and method == "check":
            # Writes must not wait in the queue of reads.
            return await cooperatively(self._call_here(method, [tx]) for tx in argument)
        with trio.move_on_after(CALL_SECONDS) as waiting:
            await pool.room.acquire()
        if waiting.cancelled_caught:
            raise Rejected(
                "busy", f"this node's application is busy in {method}; try again shortly"
            )
        try:
            return await self._call_worker(pool, method, argument)
        finally:
            pool.room.release()

    async def _call_worker(self, pool: _Pool, method: str, argument: Any) -> Any:
        if pool.idle and pool.height == self._height_of_object(method):
            worker = pool.idle.pop()
        else:
            async with self._reads.take():
                if self._stays(pool, method):
                    return self._call_here(method, argument)
                worker = self._fork(pool, method)
        height, end = pool.height, self._store.transaction_count

        async def read(what: str, arguments: tuple[Any, ...]) -> Any:
            async with self._reads.take():
                if what == "get":
                    return self._store.get(arguments[0], end - 1)
                start, stop, rows = arguments
                return self._store.scan(start, stop, rows, end)

        reusable = False
        try:
            result = await worker.call(method, argument, read)
            reusable = True
            return result
        except Rejected:
            reusable = True
            raise
        finally:
            if reusable and height == pool.height:
                pool.idle.append(worker)
            else:
                worker.close()

    def _stays(self, pool: _Pool, method: str) -> bool:
        if not pool.stays and (handle := handle_used_by(self._application, method)):
            pool.stays = True
            logger.warning(
                "the application's %s uses a %s, which a forked copy would lack; "
                "so it runs in the node itself, and the node waits for it",
                method,
                handle,
            )
        return pool.stays

    def _call_here(self, method: str, argument: Any) -> Any:
        try:
            return run(self._application, method, argument, self._store)
        except (Rejected, StorageError):
            raise
        except (Exception, SystemExit):
            problem = f"raised:\n{traceback.format_exc()}"
            raise ApplicationFailed(f"the application's {method} {problem}") from None

    def _fork(self, pool: _Pool, method: str) -> Worker:
        if pool.height != (height := self._height_of_object(method)):
            pool.height = height
            while pool.idle:
                pool.idle.pop().close()
        data = self._store.database.path.resolve().parent
        try:
            return Worker(self._application, data, pool.niceness)
        except OSError as error:
            raise Rejected("busy", f"this node cannot start a process: {error.strerror}") from None

    def _height_of_object(self, method: str) -> int:
        """Only `commit` may change the application's object, and `check` may not depend on that."""
        commit = getattr(self._application.commit, "__func__", None)
        return 0 if method == "check" or commit is Application.commit else self._store.height

"""How every command stops before its end: by a signal, or because its output was closed.

SIGTERM and SIGHUP raise `KeyboardInterrupt`, as Ctrl-C does. So a command cleans up in `finally`
and `with`, says what it leaves with `if_stopped`, and lets the exception pass. `run` then ends the
process with no traceback, and a shell sees 128 plus the signal's number.
"""

import _thread
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType
from typing import Any, NoReturn

INTERRUPTED_STATUS = 130
CLOSED_PIPE_STATUS = 141

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_ECHO_SECONDS = 2.0
"""`timeout` and a closing terminal signal twice. A signal after this long is a person insisting."""
_AGAIN_SECONDS = 0.01
"""Long enough for the finaliser that swallowed an interrupt to have returned."""


class _Catcher:
    """Turns the first signal into `KeyboardInterrupt`, and keeps its echoes from the clean-up."""

    def __init__(self) -> None:
        self.number: int | None = None
        self._at = 0.0
        self._process = os.getpid()

    def __call__(self, number: int, frame: FrameType | None) -> None:
        insists = self.number is not None and time.monotonic() > self._at + _ECHO_SECONDS
        if insists or os.getpid() != self._process:
            _die_by(number)
        if self.number:
            return
        self.number, self._at = number, time.monotonic()
        # Trio puts a handler on Ctrl-C that waits for a safe place to raise.
        on_ctrl_c = signal.getsignal(signal.SIGINT)
        if not callable(on_ctrl_c) or on_ctrl_c is self:
            raise KeyboardInterrupt
        on_ctrl_c(signal.SIGINT, frame)

    def on_unraisable(self, lost: Any) -> None:
        """Python drops an interrupt that arrives in a finaliser, such as that of an import."""
        if not isinstance(lost.exc_value, KeyboardInterrupt):
            sys.__unraisablehook__(lost)
            return
        number, self.number = self.number or signal.SIGINT, None
        threading.Timer(_AGAIN_SECONDS, _thread.interrupt_main, [number]).start()


_catcher: _Catcher | None = None


def run(program: Callable[[], object]) -> None:
    """Run the process's one command. A signal that is ignored, as under nohup, stays ignored."""
    global _catcher
    _catcher = catcher = _Catcher()
    sys.unraisablehook = catcher.on_unraisable
    try:
        for number in _ENDING:
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, catcher)
        program()
    except BaseException as error:
        status = error.code if isinstance(error, SystemExit) else None
        # An interrupt may arrive as another error, such as that of the import which it cut short.
        if catcher.number is None and not _is_interrupt(error):
            if status in (INTERRUPTED_STATUS, CLOSED_PIPE_STATUS):
                _drop_output()
            raise
        if status == 0:
            raise
        if catcher.number and catcher.number in _ENDING:
            _die_by(catcher.number)
        _drop_output()
        sys.exit(INTERRUPTED_STATUS)
    finally:
        # The result is settled, and an interrupt in Python's own exit would print a traceback.
        for number in (signal.SIGINT, *_ENDING):
            if callable(signal.getsignal(number)):
                signal.signal(number, signal.SIG_DFL)


@contextmanager
def one_ctrl_c() -> Iterator[None]:
    """Keep a second Ctrl-C from the clean-up too. Not around trio, which needs Python's handler."""
    with ExitStack() as stack:
        if _catcher and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, _catcher)
            stack.callback(_restore_ctrl_c, _catcher)
        yield


@contextmanager
def if_stopped(advice: str | Callable[[], str]) -> Iterator[None]:
    """If a signal stops the block, print `note: stopped; ` and the advice, if there is any."""
    try:
        yield
    except KeyboardInterrupt:
        from bbext_tools.cli.app import printable

        # After SIGHUP there may be no terminal to write to.
        with suppress(OSError):
            if text := advice() if callable(advice) else advice:
                print(f"note: stopped; {printable(text)}", file=sys.stderr, flush=True)
        raise


def _restore_ctrl_c(catcher: _Catcher) -> None:
    if catcher.number is None:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_interrupt(error: BaseException | None) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return any(map(_is_interrupt, error.exceptions))
    if error is None or isinstance(error, KeyboardInterrupt):
        return error is not None
    return not isinstance(error, SystemExit) and _is_interrupt(error.__context__)


def _drop_output() -> None:
    """What is left in the buffer would block the exit at a full pipe, or fail at a closed one."""
    with suppress(OSError, ValueError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _die_by(number: int) -> NoReturn:
    """A supervisor takes a death by its own signal for a clean stop, and a status for a failure."""
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    # The first process of a container cannot die of its own signal.
    os._exit(128 + number)

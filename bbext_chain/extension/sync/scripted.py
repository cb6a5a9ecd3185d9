"""Synchronous protocols, written from top to bottom like the paper's figures.

A synchronous protocol starts when it is given its input, at the same time at every party. It sets
a `Wait.ROUND` timer to hear that the round has ended. The driver promises one thing: what an
honest party sends at the start of a round has reached every honest party when that one ends the
round. A message may come before its round, from a party whose clock is ahead, and is kept.
"""

from abc import abstractmethod
from collections.abc import Callable, Generator
from typing import Any

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.step import NOTHING, Step, Timer, Wait
from bbext_chain.extension.sync.inbox import Inbox

Result = bytes | None
"""A value, or the paper's ⊥."""

SyncBroadcast = Callable[[Context, PartyId], Machine[Result, Result]]
"""Builds a synchronous broadcast of at most 128 bytes. All but the sender input None.

Honest parties output in the same round, and the same thing: an honest sender's input.
"""

SyncAgreement = Callable[[Context], Machine[Result, Result]]
"""Builds a synchronous agreement on at most 128 bytes, t < n/2.

Honest parties output in the same round, and the same thing: their input, if they all had the same.
"""

SyncBitAgreement = Callable[[Context], Machine[bool, bool]]
"""The same as `SyncAgreement`, on one bit and for t < n/3."""

Script = Generator[Step[Any] | Wait | dict[int, Any], Any, Result]

YES, NO = b"\1", b"\0"
"""A bit, for an oracle that carries bytes."""


class Scripted(Machine[Result, Result]):
    """A protocol whose `script` returns the output. On the way it yields any of:

    - a `Step`, to take it and go on;
    - `Wait.ROUND`, to go on when the round has ended;
    - inputs for oracles, by child key, to go on with their outputs, by child key.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.inbox = Inbox()
        self._script: Script | None = None
        self._asked = 0
        self._answers: dict[int, Any] = {}

    @abstractmethod
    def script(self, value: Result) -> Script: ...

    def input(self, value: Result) -> Step[Result]:
        self._script = self.script(value)
        return self._resume(None)

    def on_timer(self, timer: Timer) -> Step[Result]:
        return self._resume(None)

    def on_output(self, key: int, output: Any) -> Step[Result]:
        self._answers[key] = output
        return self._resume(self._answers) if len(self._answers) == self._asked else NOTHING

    def _resume(self, reply: dict[int, Any] | None) -> Step[Result]:
        assert self._script is not None
        step = NOTHING
        try:
            request = self._script.send(reply)
            while isinstance(request, Step):
                step += request
                request = next(self._script)
        except StopIteration as end:
            return step + Step.output(end.value)
        if isinstance(request, Wait):
            return step + Step.timer(request)
        self._asked, self._answers = len(request), {}
        for key, value in request.items():
            step += self.absorb(key, self.children[key].input(value))
        return step

"""Whether a method of an application uses something that a forked copy would not have.

A fork has none of its parent's threads, and must not share its sockets and pipes. What a method can
use is found by following the names in its code through the application's attributes, its globals
and the functions that it calls. Any other object on the way is searched whole. Of another package's
globals, only those count that are such a handle themselves, or the search would reach everything.
"""

import gc
import logging
import os
import stat
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from operator import length_hint
from queue import Queue, SimpleQueue
from types import CodeType, FunctionType, ModuleType

from bbext_chain.ledger.application import Application

_OF_THREADS = (threading.Thread, Executor, Queue, SimpleQueue)
_MOST_OBJECTS = 5000
"""A few milliseconds of searching, nearest first. It is done before each fork."""
_MOST_ITEMS = 1000
"""A larger collection is data, and is not searched."""


def handle_used_by(application: Application, method: str) -> str | None:
    """The type of a thread, pool, queue, socket or pipe that `method` can reach, if any."""
    return _Search(application, method).run()


class _Search:
    """`_scopes` are the application, classes and modules, of which only `_names` are followed."""

    def __init__(self, application: Application, method: str) -> None:
        self._application = application
        self._names = {method}
        self._scopes: list[object] = []
        own = (kind for kind in type(application).__mro__ if kind not in Application.__mro__)
        self._packages = {_package(kind.__module__) for kind in own}

    def run(self) -> str | None:
        seen: dict[int, object] = {}
        ahead: list[object] = [self._application]
        while ahead and len(seen) < _MOST_OBJECTS:
            level, ahead = ahead[:_MOST_OBJECTS], []
            for thing in (thing for thing in level if id(thing) not in seen):
                if _is_handle(thing):
                    return type(thing).__name__
                seen[id(thing)] = thing
                ahead += self._held_by(thing)
            members = (member for scope in self._scopes for member in self._members(scope))
            ahead[:0] = (member for member in members if id(member) not in seen)
        return None

    def _held_by(self, thing: object) -> Iterable[object]:
        if thing is self._application or issubclass(type(thing), type | ModuleType):
            self._scopes.append(thing)
            return ()
        if type(thing) is FunctionType:
            names, module = set(_names_in(thing.__code__)), thing.__globals__.get("__name__")
            if _package(module) in self._packages:
                self._names |= names
            held = (thing.__closure__, thing.__defaults__, thing.__kwdefaults__)
            return *held, *self._named(module, thing.__globals__, names)
        is_data = (
            type(thing) in (dict, list, set, tuple, deque) and length_hint(thing) > _MOST_ITEMS
        )
        return () if is_data or isinstance(thing, logging.Logger) else gc.get_referents(thing)

    def _members(self, scope: object) -> Iterator[object]:
        """The named attributes, read so that no property runs."""
        if isinstance(scope, type):
            for base in scope.__mro__:
                yield from self._named(base.__module__, vars(base), self._names)
        elif isinstance(scope, ModuleType):
            yield from self._named(scope.__name__, vars(scope), self._names)
        else:
            yield type(scope)
            yield from self._named(type(scope).__module__, vars(scope), self._names)

    def _named(self, module: object, space: Mapping[str, object], names: set[str]) -> list[object]:
        found = [space[name] for name in names if name in space]
        return found if _package(module) in self._packages else [*filter(_is_handle, found)]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str) and constant.isidentifier():
            # It may be given to `getattr`.
            yield constant


def _package(module: object) -> str:
    return str(module).partition(".")[0]


def _is_handle(thing: object) -> bool:
    if issubclass(type(thing), _OF_THREADS):
        return True
    # Database drivers that hold their socket in C have a `fileno` too.
    with suppress(Exception):
        if (fileno := getattr(type(thing), "fileno", None)) and (number := fileno(thing)) > 2:
            mode = os.fstat(number).st_mode
            return not (stat.S_ISREG(mode) or stat.S_ISCHR(mode))
    return False

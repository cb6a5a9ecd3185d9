"""Finds the hosts and swaps their broadcast functions, leaving the rest of their modules."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

from bbext_honeybadger._instance import log

Function = Callable[..., Any]

HONEYBADGER = "honeybadgerbft.core.reliablebroadcast.reliablebroadcast"
DUMBO = "dumbobft.core.provablereliablebroadcast.provablereliablebroadcast"
DUMBO_FAST_PATH = "rbcbdtbft.core.rbcfastpath.provablereliablebroadcast"
MPC = "honeybadgermpc.broadcast.reliablebroadcast.reliablebroadcast"


def swap(everywhere: Mapping[str, Function], only: Mapping[str, Function]) -> dict[str, Function]:
    """Put functions at dotted names, and return what was there.

    One in `everywhere` also goes into each module that has imported the old one by name.
    """
    broken: list[str] = []
    homes = {target: _import_home(target, broken) for target in (*everywhere, *only)}
    replaced: dict[str, Function] = {}
    for target, function in {**everywhere, **only}.items():
        if (home := homes[target]) is None:
            continue
        name = target.rpartition(".")[2]
        old: Function = getattr(home, name)
        for module in list(sys.modules.values()) if target in everywhere else [home]:
            if isinstance(module, ModuleType) and vars(module).get(name) is old:
                replaced.setdefault(f"{module.__name__}.{name}", old)
                setattr(module, name, function)
    if not replaced:
        advice = "put a checkout of HoneyBadgerBFT-Python, Dumbo or HoneyBadgerMPC on PYTHONPATH"
        raise ImportError(f"no host can be imported: {'; '.join(broken) or advice}")
    for problem in broken:
        log.warning("left as it is: %s", problem)
    return replaced


def _import_home(target: str, broken: list[str]) -> ModuleType | None:
    """The module that holds `target`. One that is there but does not load is noted in `broken`."""
    path, _, name = target.rpartition(".")
    try:
        module = import_module(path)
        getattr(module, name)
    except Exception as error:
        if not (isinstance(error, ModuleNotFoundError) and error.name == path.partition(".")[0]):
            broken.append(f"{path} does not load, with {error!r}")
        return None
    return module

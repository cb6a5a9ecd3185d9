"""Finds the hosts, swaps the broadcast functions that ours can serve, and reports on the rest."""

import atexit
import sys
from collections import Counter
from collections.abc import Iterator
from importlib import import_module
from types import ModuleType

from bbext_honeybadger import _contract, _survey
from bbext_honeybadger._contract import Contract, Function, Unserved
from bbext_honeybadger._instance import log

_DUMBO = "dumbobft.core.provablereliablebroadcast.provablereliablebroadcast"
_HOMES = {
    "honeybadgerbft.core.reliablebroadcast.reliablebroadcast": _contract.PLAIN,
    _DUMBO: _contract.PROVABLE,
    "honeybadgermpc.broadcast.reliablebroadcast.reliablebroadcast": _contract.AIO,
    "adkg.broadcast.reliablebroadcast.reliablebroadcast": _contract.AIO,
    "adkg.broadcast.optqrbc.optqrbc": _contract.VALIDATED,
}
_FAST_PATHS = ("rbcbdtbft.core.rbcfastpath", "rbcmulebft.core.rbcfastpath")
"""These label what is sent with their current slot, whichever instance sends it."""
_ANOTHER = "it is not one that install() replaces"

_in_place: dict[int, tuple[Function, Contract]] = {}
"""Each function that we have put into a host, by its id, with the contract that it serves."""


class Installed(dict[str, Function]):
    """What `install()` replaced, by dotted name. `left` has the reason for each that it did not."""

    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.left: dict[str, str] = {}
        self._counts = counts
        self._before = counts.copy()
        self._methods: dict[str, str] = {}

    @property
    def calls(self) -> dict[str, int]:
        """How often each replacement has been called since, by the name in its home module."""
        since = self._counts - self._before
        return {target: since[method] for target, method in self._methods.items()}


_latest = Installed(Counter())


def swap(broadcasts: object, not_lingering: object, counts: Counter[str]) -> Installed:
    """Put the methods of `broadcasts`, which count their calls in `counts`, into the hosts."""
    global _latest
    installed = Installed(counts)
    homes = {target: home for target in _HOMES if (home := _load(target, installed.left))}
    if not homes:
        broken = "; ".join(installed.left.values())
        advice = "put a checkout of HoneyBadgerBFT-Python, Dumbo or HoneyBadgerMPC on PYTHONPATH"
        raise ImportError(f"no host can be imported: {broken or advice}")
    for target, home in homes.items():
        old = getattr(home, target.rpartition(".")[2])
        try:
            contract = _contract_of(old) or _contract.read(old, _HOMES[target])
        except Unserved as reason:
            installed.left[target] = str(reason)
            continue
        if target == _DUMBO:
            for path in _FAST_PATHS:
                _load(f"{path}.provablereliablebroadcast", installed.left)
        method = installed._methods[target] = contract.form.method
        usual, brief = (contract.serve(getattr(b, method)) for b in (broadcasts, not_lingering))
        for module, name, function in list(_references(old, contract)):
            installed[f"{module.__name__}.{name}"] = function
            setattr(module, name, brief if module.__name__ in _FAST_PATHS else usual)
        _in_place.update({id(ours): (ours, contract) for ours in (usual, brief)})
    _report_left(installed, homes)
    _latest = installed
    return installed


def _load(target: str, left: dict[str, str]) -> ModuleType | None:
    """The module that holds `target`. One that is there but does not load is noted in `left`."""
    path, _, name = target.rpartition(".")
    was_disabled = log.disabled
    try:
        module = import_module(path)
        getattr(module, name)
    except (Exception, SystemExit) as error:
        # Dumbo catches the error of a missing library, and exits.
        cause = error.__context__ if isinstance(error, SystemExit) else None
        absent = isinstance(error, ModuleNotFoundError) and f"{path}.".startswith(f"{error.name}.")
        if not absent:
            left[target] = f"{path} does not load, with {cause or error!r}"
        return None
    finally:
        # A host that configures logging as it loads may turn off every logger that exists.
        log.disabled = was_disabled
    return module


def _contract_of(thing: object) -> Contract | None:
    return _in_place[id(thing)][1] if id(thing) in _in_place else None


def _references(old: Function, contract: Contract) -> Iterator[tuple[ModuleType, str, Function]]:
    """Each place in a loaded module that holds the function, under whatever name."""
    for module in list(sys.modules.values()):
        if not isinstance(module, ModuleType) or module.__name__.startswith("bbext_honeybadger"):
            continue
        for name, thing in list(vars(module).items()):
            if thing is old or _contract_of(thing) is contract:
                yield module, name, thing


def _report_left(installed: Installed, homes: dict[str, ModuleType]) -> None:
    for target, reason in installed.left.items():
        log.warning("left %s as it is: %s", target, reason)
    found = {name for home in homes.values() for name in _survey.broadcasts_beside(home)}
    if others := sorted(found - installed.keys() - installed.left.keys()):
        installed.left.update(dict.fromkeys(others, _ANOTHER))
        log.warning("left the host's other broadcasts as they are: %s", ", ".join(others))


@atexit.register
def _warn_if_never_called() -> None:
    if (calls := _latest.calls) and not any(calls.values()):
        log.warning(
            "install() had no effect in this process: the host never called %s", " or ".join(calls)
        )

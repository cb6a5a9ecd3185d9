"""Makes a schedule cheap, without changing what any node decides.

The nodes of one process repeat each other's costly work, such as checking one signature. So pure
functions run once for each input, and their results are shared. A false signature is another input,
and still fails. Nothing here may draw entropy, or a schedule would depend on those before it.
"""

import tempfile
from collections.abc import Callable, Hashable
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path
from random import Random
from typing import Any
from unittest.mock import patch

import sqlalchemy as sa

from bbext_chain.crypto import dealing, keys, knowledge, powers, signing, threshold
from bbext_chain.crypto.curves import Curve
from bbext_lab.campaign.patches import replace_everywhere
from bbext_node.home.folder import DATA, DATABASE
from bbext_storage import database

_PURE_FUNCTIONS = (
    (signing, ("verify", "exchange_key")),
    (threshold, ("sign", "verify", "combine")),
    (dealing, ("check_dealing", "joint_key", "_split")),
    (powers, ("check_contribution",)),
)
_PURE_METHODS = ("decode_g1", "decode_g2", "hash_to_g1")
_KEPT_RESULTS = 20_000
"""Of each function. One schedule needs fewer, and few results serve a later one."""
_PAGE_BYTES = 1024
"""Each commit writes a dozen pages. Small ones are cheaper, and bring checkpoints sooner."""

_results: dict[object, dict[Hashable, Any]] = {}
_create_engine, _deal = sa.create_engine, keys.deal


def take_shortcuts(exits: ExitStack) -> None:
    for module, names in _PURE_FUNCTIONS:
        for name in names:
            replace_everywhere(exits, module, name, _memoised(getattr(module, name)))
    for group in (curve.group for curve in Curve):
        for name in _PURE_METHODS:
            exits.enter_context(patch.object(group, name, _memoised(getattr(group, name))))
    replace_everywhere(exits, keys, "deal", _deal_once)
    pragmas = (f"page_size = {_PAGE_BYTES}", *database.PRAGMAS[1:])
    exits.enter_context(patch.object(database, "PRAGMAS", pragmas))
    exits.enter_context(patch.object(sa, "create_engine", _shared_engine))


def give_empty_database(folder: Path) -> None:
    """Spare a new node the making of its tables."""
    (folder / DATA).mkdir(mode=0o700)
    (folder / DATABASE).write_bytes(_empty_database())


def _memoised(function: Callable[..., Any]) -> Callable[..., Any]:
    results = _results.setdefault(function, {})

    def call(*arguments: Any, **options: Any) -> Any:
        if options:
            return function(*arguments, **options)
        try:
            return results[arguments]
        except KeyError:
            key: Hashable = arguments
        except (TypeError, ValueError):
            if (key := tuple(map(_frozen, arguments))) in results:
                return results[key]
        if len(results) >= _KEPT_RESULTS:
            results.clear()
        result = results[key] = function(*arguments)
        return result

    return call


def _frozen(argument: Any) -> Any:
    if isinstance(argument, dict):
        return tuple(argument.items())
    if isinstance(argument, bytearray | memoryview):
        return bytes(argument)
    return tuple(argument) if isinstance(argument, list) else argument


def _deal_once(n: int, t: int, _: knowledge.Entropy, curve: Curve = Curve.BN254) -> keys.Dealing:
    """Chains of one size share their keys. Their ids differ, and so do their coins."""
    return _dealt(n, t, curve)


@cache
def _dealt(n: int, t: int, curve: Curve) -> keys.Dealing:
    return _deal(n, t, Random(n).randbytes, curve)


class _Connector:
    """What the shared engine calls for its next connection."""

    connect: Callable[[], Any]


def _shared_engine(url: str, *, creator: Callable[[], Any], **options: Any) -> sa.Engine:
    """An engine keeps the SQL that it has compiled. A `Database` connects once, and at once."""
    _Connector.connect = creator
    return _engine(url, **options)


@cache
def _engine(url: str, **options: Any) -> sa.Engine:
    return _create_engine(url, creator=lambda: _Connector.connect(), **options)


@cache
def _empty_database() -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        with closing(database.Database(path := Path(folder) / "empty.db")):
            pass
        return path.read_bytes()

"""Oracles, engines and applications by name.

All of them, the built-in ones included, are found through entry points. An oracle's entry is
named for its slot: `broadcast.bracha`, `agreement.mmr`.
"""

from functools import cache, partial
from importlib.metadata import EntryPoints, entry_points
from typing import Any

from bbext_chain.consensus.engine import EngineFactory
from bbext_chain.core.slots import BinaryAgreement, ShortBroadcast
from bbext_chain.crypto.accumulator import Accumulator, MerkleAccumulator
from bbext_chain.crypto.bilinear import AccumulatorKey, BilinearAccumulator
from bbext_chain.extension.suite import Mode, Suite
from bbext_chain.oracles.multivalued import MultiValuedAgreement

ACCUMULATORS = ("bilinear", "merkle")

_KINDS = {
    "broadcast": ("bbext.oracles", "broadcast."),
    "agreement": ("bbext.oracles", "agreement."),
    "engine": ("bbext.engines", ""),
    "app": ("bbext.apps", ""),
}


def names(kind: str) -> list[str]:
    """What is installed of one kind: `broadcast`, `agreement`, `engine` or `app`."""
    group, prefix = _KINDS[kind]
    return sorted(n.removeprefix(prefix) for n in _group(group).names if n.startswith(prefix))


def load(kind: str, name: str) -> Any:
    group, prefix = _KINDS[kind]
    if prefix + name not in _group(group).names:
        raise ValueError(
            f"no {kind} named {name!r} is installed; choose from {', '.join(names(kind))}"
        )
    return _group(group)[prefix + name].load()


def load_engine(name: str) -> EngineFactory:
    factory: EngineFactory = load("engine", name)
    return factory


def make_accumulator(name: str, key: AccumulatorKey | None = None) -> Accumulator:
    if name not in ACCUMULATORS:
        raise ValueError(f"no accumulator named {name!r}; choose from {', '.join(ACCUMULATORS)}")
    if name == "merkle":
        return MerkleAccumulator()
    if key is None:
        raise ValueError("the bilinear accumulator needs the dealer's key")
    return BilinearAccumulator(key)


def make_suite(
    *,
    accumulator: Accumulator | None = None,
    mode: str = "whole",
    broadcast: str | ShortBroadcast = "bracha",
    agreement: str | BinaryAgreement = "mmr",
    max_value: int = 2**30,
) -> Suite:
    """Assemble a suite. Oracles are given by name or as factories; the default is Merkle."""
    if mode not in list(Mode):
        raise ValueError(f"no mode named {mode!r}; choose from {', '.join(Mode)}")
    binary = load("agreement", agreement) if isinstance(agreement, str) else agreement
    return Suite(
        accumulator=accumulator or MerkleAccumulator(),
        broadcast=load("broadcast", broadcast) if isinstance(broadcast, str) else broadcast,
        agreement=binary,
        short_agreement=partial(MultiValuedAgreement, agreement=binary),
        mode=Mode(mode),
        max_value=max_value,
    )


@cache
def _group(group: str) -> EntryPoints:
    return entry_points(group=group)

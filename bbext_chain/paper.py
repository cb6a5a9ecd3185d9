"""The synchronous and error-free protocols, each built on its oracles and ready for a `Party`.

The names in `__all__` are supported for good. `bbext_chain` does not import them, because they
load networkx.

To run a synchronous protocol, give every party its input at the same time, and fire each of its
timers when the round ends. A party with no value inputs None. All parties use the same options.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.machine import Machine
from bbext_chain.core.slots import BinaryAgreement
from bbext_chain.crypto.accumulator import Accumulator, MerkleAccumulator
from bbext_chain.crypto.multisig import MultiSigner, PublicKey, Roster, generate_key
from bbext_chain.extension.errorfree.async_ba import ErrorFreeAsyncAgreement
from bbext_chain.extension.errorfree.async_rb import ErrorFreeReliableBroadcast
from bbext_chain.extension.errorfree.sync import ErrorFreeAgreement, ErrorFreeBroadcast
from bbext_chain.extension.sync.ba import SyncByzantineAgreement
from bbext_chain.extension.sync.bb import SyncByzantineBroadcast
from bbext_chain.extension.sync.ganesh_patra import GaneshPatraAgreement
from bbext_chain.extension.sync.inbox import MAX_VALUE
from bbext_chain.extension.sync.majority import DishonestMajorityBroadcast
from bbext_chain.extension.sync.scripted import Result
from bbext_chain.extension.sync.shards import SyncSuite
from bbext_chain.oracles.bracha import BrachaBroadcast
from bbext_chain.oracles.dolev_strong import DolevStrongAgreement, DolevStrongBroadcast
from bbext_chain.oracles.local_coin import LocalCoinAgreement
from bbext_chain.oracles.phase_king import PhaseKing
from bbext_chain.registry import load

__all__ = [
    "MultiSigner",
    "PublicKey",
    "Roster",
    "errorfree_async_ba",
    "errorfree_async_rb",
    "errorfree_sync_ba",
    "errorfree_sync_bb",
    "ganesh_patra_ba",
    "generate_key",
    "sync_ba",
    "sync_bb",
    "sync_bb_majority",
]


def sync_ba(
    context: Context,
    signer: MultiSigner,
    *,
    accumulator: Accumulator | None = None,
    eager: bool = False,
    max_value: int = MAX_VALUE,
) -> Machine[Result, Result]:
    """Agreement for t < n/2. The default accumulator is Merkle; `eager` sends every shard."""
    return SyncByzantineAgreement(
        context, sync_suite(context, signer, accumulator, eager, max_value)
    )


def sync_bb(
    context: Context,
    signer: MultiSigner,
    *,
    sender: PartyId,
    accumulator: Accumulator | None = None,
    eager: bool = False,
    max_value: int = MAX_VALUE,
) -> Machine[Result, Result]:
    """Broadcast for t < n/2, with the options of `sync_ba`."""
    suite = sync_suite(context, signer, accumulator, eager, max_value)
    return SyncByzantineBroadcast(context, suite, sender)


def sync_bb_majority(
    context: Context,
    signer: MultiSigner,
    *,
    sender: PartyId,
    accumulator: Accumulator | None = None,
    eager: bool = False,
    max_value: int = MAX_VALUE,
) -> Machine[Result, Result]:
    """Broadcast for any t < n, with the options of `sync_ba`."""
    suite = sync_suite(context, signer, accumulator, eager, max_value)
    return DishonestMajorityBroadcast(context, suite, sender, signer)


def ganesh_patra_ba(
    context: Context, signer: MultiSigner, *, max_value: int = MAX_VALUE
) -> Machine[Result, Result]:
    """Synchronous agreement for t < n/2, with no accumulator."""
    suite = sync_suite(context, signer, None, False, max_value)
    return GaneshPatraAgreement(context, suite.broadcast, max_value)


def errorfree_sync_ba(context: Context, *, max_value: int = MAX_VALUE) -> Machine[Result, Result]:
    """Agreement for t < n/3, with no keys."""
    _require_ranges(context, max_value)
    return ErrorFreeAgreement(context, PhaseKing, max_value)


def errorfree_sync_bb(
    context: Context, *, sender: PartyId, max_value: int = MAX_VALUE
) -> Machine[Result, Result]:
    """Broadcast for t < n/3, with no keys."""
    _require_ranges(context, max_value)
    return ErrorFreeBroadcast(context, PhaseKing, sender, max_value)


def errorfree_async_rb(
    context: Context, *, sender: PartyId, max_value: int = MAX_VALUE
) -> Machine[bytes, bytes]:
    """Reliable broadcast for t < n/3, with no keys. Only the sender has an input."""
    _require_ranges(context, max_value)
    return ErrorFreeReliableBroadcast(context, BrachaBroadcast, sender, max_value)


def errorfree_async_ba(
    context: Context,
    *,
    coin: Literal["local", "common"] | Callable[[bytes], bool] = "local",
    max_value: int = MAX_VALUE,
) -> Machine[bytes, Result]:
    """Agreement for t < n/3. Both named coins come from the context's keyring.

    A function needs no keyring. It maps a round's name to a bit that no other party can predict.
    """
    _require_ranges(context, max_value)
    agreement: BinaryAgreement
    if callable(coin):
        agreement = partial(LocalCoinAgreement, coin=coin)
    elif coin in ("local", "common"):
        agreement = LocalCoinAgreement if coin == "local" else load("agreement", "mmr")
    else:
        raise ValueError(f"no coin named {coin!r}; choose local or common, or pass a function")
    return ErrorFreeAsyncAgreement(context, BrachaBroadcast, agreement, max_value)


def sync_suite(
    context: Context,
    signer: MultiSigner,
    accumulator: Accumulator | None,
    eager: bool,
    max_value: int,
) -> SyncSuite:
    """The parts of an authenticated protocol, with Dolev and Strong's oracles."""
    _require_ranges(context, max_value)
    if not context.name:
        raise ValueError(
            "signatures of one run would count in the next: give the Context a name of its own"
        )
    return SyncSuite(
        accumulator=accumulator or MerkleAccumulator(),
        broadcast=partial(DolevStrongBroadcast, signer=signer),
        agreement=partial(DolevStrongAgreement, signer=signer),
        eager=eager,
        max_value=max_value,
    )


def _require_ranges(context: Context, max_value: int) -> None:
    if context.me not in context.committee.members:
        raise ValueError(f"a party is from 0 to {context.committee.n - 1}, not {context.me}")
    if not 0 <= max_value <= MAX_VALUE:
        raise ValueError(f"max_value must be from 0 to {MAX_VALUE}, not {max_value}")

"""The synchronous and error-free protocols in the simulator."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from random import Random

from bbext_chain.coding.erasure import erasure_code
from bbext_chain.core.committee import Committee, Context
from bbext_chain.crypto.multisig import MultiSigner
from bbext_chain.extension.errorfree.async_ba import ErrorFreeAsyncAgreement
from bbext_chain.extension.errorfree.async_rb import ErrorFreeReliableBroadcast
from bbext_chain.extension.errorfree.sync import ErrorFreeAgreement, ErrorFreeBroadcast
from bbext_chain.extension.suite import Mode, Suite
from bbext_chain.extension.sync.ba import SyncByzantineAgreement
from bbext_chain.extension.sync.bb import SyncByzantineBroadcast
from bbext_chain.extension.sync.ganesh_patra import GaneshPatraAgreement
from bbext_chain.extension.sync.majority import DishonestMajorityBroadcast
from bbext_chain.extension.sync.shards import SyncSuite
from bbext_chain.oracles.bracha import BrachaBroadcast
from bbext_chain.oracles.dolev_strong import DolevStrongAgreement, DolevStrongBroadcast
from bbext_chain.oracles.local_coin import LocalCoinAgreement
from bbext_chain.oracles.phase_king import PhaseKing
from bbext_chain.sim.asynchronous.stage import SENDER
from bbext_chain.sim.paper.adversaries import COMMON
from bbext_chain.sim.paper.lockstep import simulated_signers
from bbext_chain.sim.paper.stage import PaperStage, Protocol
from bbext_chain.sim.scenario import Case, Scenario


def _signer(context: Context) -> MultiSigner:
    return simulated_signers(context.committee.n)[context.me]


def sync_suite(context: Context, suite: Suite) -> SyncSuite:
    """Dolev-Strong oracles under simulated keys, with the other parts taken from `suite`."""
    return SyncSuite(
        accumulator=suite.accumulator,
        broadcast=partial(DolevStrongBroadcast, signer=_signer(context)),
        agreement=partial(DolevStrongAgreement, signer=_signer(context)),
        eager=suite.mode is Mode.EAGER,
        max_value=suite.max_value,
    )


def _shards(count: int, committee: Committee, data_shards: int, size: int) -> int:
    """The bytes in `count` shards from each party to each other."""
    n = committee.n
    return count * n * (n - 1) * erasure_code(n, data_shards).shard_size(size)


def _authenticated(committee: Committee, size: int) -> int:
    return _shards(2, committee, committee.quorum, size)


def _error_free(committee: Committee, size: int) -> int:
    return _shards(3, committee, committee.one_honest, size)


def _after_sending(payload: Callable[[Committee, int], int]) -> Callable[[Committee, int], int]:
    return lambda committee, size: (committee.n - 1) * size + payload(committee, size)


def _error_free_shard_broadcasts(committee: Committee, size: int) -> int:
    shard = erasure_code(committee.n, committee.one_honest).shard_size(size)
    return committee.n * _after_sending(_error_free)(committee, shard)


def _partners_and_pieces(committee: Committee, size: int) -> int:
    """Up to t parties get the value, and from the helpers less than twice as much in pieces."""
    return 3 * committee.t * (size + 8 + committee.n)


_SIGNED = (*COMMON, "false-need", "late-chain")
_ERROR_FREE = (*COMMON, "two-faced")

PROTOCOLS = {
    "sync-ba": Protocol(
        build=lambda c, suite: SyncByzantineAgreement(c, sync_suite(c, suite)),
        synchronous=True,
        has_sender=False,
        payload=_authenticated,
        adversaries=(*_SIGNED, "non-codeword"),
    ),
    "sync-bb": Protocol(
        build=lambda c, suite: SyncByzantineBroadcast(c, sync_suite(c, suite), SENDER),
        synchronous=True,
        has_sender=True,
        payload=_after_sending(_authenticated),
        adversaries=(*_SIGNED, "non-codeword"),
    ),
    "sync-bb-majority": Protocol(
        build=lambda c, suite: DishonestMajorityBroadcast(
            c, sync_suite(c, suite), SENDER, _signer(c)
        ),
        synchronous=True,
        has_sender=True,
        payload=_authenticated,
        adversaries=(*_SIGNED, "non-codeword", "late-happy"),
    ),
    "ganesh-patra-ba": Protocol(
        build=lambda c, suite: GaneshPatraAgreement(
            c, sync_suite(c, suite).broadcast, suite.max_value
        ),
        synchronous=True,
        has_sender=False,
        payload=_partners_and_pieces,
        adversaries=_SIGNED,
    ),
    "errorfree-sync-ba": Protocol(
        build=lambda c, suite: ErrorFreeAgreement(c, PhaseKing, suite.max_value),
        synchronous=True,
        has_sender=False,
        payload=_error_free,
        adversaries=_ERROR_FREE,
    ),
    "errorfree-sync-bb": Protocol(
        build=lambda c, suite: ErrorFreeBroadcast(c, PhaseKing, SENDER, suite.max_value),
        synchronous=True,
        has_sender=True,
        payload=_after_sending(_error_free),
        adversaries=_ERROR_FREE,
    ),
    "errorfree-async-rb": Protocol(
        build=lambda c, suite: ErrorFreeReliableBroadcast(
            c, BrachaBroadcast, SENDER, suite.max_value
        ),
        synchronous=False,
        has_sender=True,
        payload=_after_sending(_error_free),
        adversaries=_ERROR_FREE,
    ),
    "errorfree-async-ba": Protocol(
        build=lambda c, suite: ErrorFreeAsyncAgreement(
            c, BrachaBroadcast, LocalCoinAgreement, suite.max_value
        ),
        synchronous=False,
        has_sender=False,
        payload=_error_free_shard_broadcasts,
        adversaries=_ERROR_FREE,
    ),
}


def _scenario(name: str, divisor: int, usual_nodes: int, options: tuple[str, ...] = ()) -> Scenario:
    """The protocol `name`, for t < n / divisor. A campaign seldom takes it past `usual_nodes`."""
    protocol = PROTOCOLS[name]

    def max_t(n: int) -> int:
        return (n - 1) // divisor

    def tune(case: Case, random: Random) -> Case:
        nodes = case.nodes
        while nodes > 4 and random.random() > (usual_nodes / nodes) ** 8:
            nodes = random.randrange(4, nodes)
        if random.random() < 0.05:
            nodes = random.randint(1, 3)
        t = max(max_t(nodes) - (max_t(case.nodes) - case.tolerate), 0)
        faulty = max(t - (case.tolerate - case.faulty), 0)
        return replace(case, nodes=nodes, tolerate=t, faulty=faulty)

    return Scenario(
        run=lambda case: PaperStage(protocol, case).perform(),
        max_t=max_t,
        # With t = n - 1 a shard is the whole value, which nobody should pay for unasked.
        default_t=(lambda n: 2 * n // 3) if divisor == 1 else None,
        adversaries=(*protocol.adversaries, "mixed"),
        options=(
            *(() if protocol.has_sender else ("inputs",)),
            *(() if protocol.synchronous else ("schedule",)),
            *options,
        ),
        tune=tune,
    )


_ACCUMULATED = ("mode", "accumulator")

SCENARIOS = {
    "sync-ba": _scenario("sync-ba", 2, 7, _ACCUMULATED),
    "sync-bb": _scenario("sync-bb", 2, 7, _ACCUMULATED),
    "sync-bb-majority": _scenario("sync-bb-majority", 1, 8, _ACCUMULATED),
    "ganesh-patra-ba": _scenario("ganesh-patra-ba", 2, 6),
    "errorfree-sync-ba": _scenario("errorfree-sync-ba", 3, 13),
    "errorfree-sync-bb": _scenario("errorfree-sync-bb", 3, 13),
    "errorfree-async-rb": _scenario("errorfree-async-rb", 3, 9),
    "errorfree-async-ba": _scenario("errorfree-async-ba", 3, 4),
}

"""The synchronous and error-free protocols in the simulator, as `bbext_chain.paper` builds them."""

from collections.abc import Callable
from dataclasses import replace
from random import Random
from typing import Any

from bbext_chain import paper
from bbext_chain.coding.erasure import erasure_code
from bbext_chain.core.committee import Committee, Context
from bbext_chain.core.machine import Machine
from bbext_chain.crypto.multisig import MultiSigner
from bbext_chain.extension.suite import Mode, Suite
from bbext_chain.extension.sync.shards import SyncSuite
from bbext_chain.sim.faulty import Build
from bbext_chain.sim.paper.adversaries import COMMON
from bbext_chain.sim.paper.signers import simulated_signers
from bbext_chain.sim.paper.stage import PaperStage, Protocol
from bbext_chain.sim.scenario import Case, Scenario
from bbext_chain.sim.stage import SENDER

Factory = Callable[..., Machine[Any, Any]]


def _signer(context: Context) -> MultiSigner:
    return simulated_signers(context.committee.n)[context.me]


def _settings(suite: Suite) -> dict[str, Any]:
    eager = suite.mode is Mode.EAGER
    return {"accumulator": suite.accumulator, "eager": eager, "max_value": suite.max_value}


def sync_suite(context: Context, suite: Suite) -> SyncSuite:
    """Dolev-Strong oracles under simulated keys, with the other parts taken from `suite`."""
    return paper.sync_suite(context, _signer(context), **_settings(suite))


def _with_keys(factory: Factory, **options: Any) -> Build:
    return lambda context, suite: factory(context, _signer(context), **_settings(suite), **options)


def _without_keys(factory: Factory, **options: Any) -> Build:
    return lambda context, suite: factory(context, max_value=suite.max_value, **options)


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
_ACCUMULATED = ("mode", "accumulator")

PROTOCOLS = {
    "sync-ba": Protocol(
        build=_with_keys(paper.sync_ba),
        synchronous=True,
        has_sender=False,
        payload=_authenticated,
        adversaries=(*_SIGNED, "non-codeword"),
        divisor=2,
        usual_nodes=7,
        options=_ACCUMULATED,
    ),
    "sync-bb": Protocol(
        build=_with_keys(paper.sync_bb, sender=SENDER),
        synchronous=True,
        has_sender=True,
        payload=_after_sending(_authenticated),
        adversaries=(*_SIGNED, "non-codeword"),
        divisor=2,
        usual_nodes=7,
        options=_ACCUMULATED,
    ),
    "sync-bb-majority": Protocol(
        build=_with_keys(paper.sync_bb_majority, sender=SENDER),
        synchronous=True,
        has_sender=True,
        payload=_authenticated,
        adversaries=(*_SIGNED, "non-codeword", "late-happy"),
        divisor=1,
        usual_nodes=8,
        options=_ACCUMULATED,
    ),
    "ganesh-patra-ba": Protocol(
        build=lambda c, suite: paper.ganesh_patra_ba(c, _signer(c), max_value=suite.max_value),
        synchronous=True,
        has_sender=False,
        payload=_partners_and_pieces,
        adversaries=_SIGNED,
        divisor=2,
        usual_nodes=6,
    ),
    "errorfree-sync-ba": Protocol(
        build=_without_keys(paper.errorfree_sync_ba),
        synchronous=True,
        has_sender=False,
        payload=_error_free,
        adversaries=_ERROR_FREE,
        divisor=3,
        usual_nodes=13,
    ),
    "errorfree-sync-bb": Protocol(
        build=_without_keys(paper.errorfree_sync_bb, sender=SENDER),
        synchronous=True,
        has_sender=True,
        payload=_after_sending(_error_free),
        adversaries=_ERROR_FREE,
        divisor=3,
        usual_nodes=13,
    ),
    "errorfree-async-rb": Protocol(
        build=_without_keys(paper.errorfree_async_rb, sender=SENDER),
        synchronous=False,
        has_sender=True,
        payload=_after_sending(_error_free),
        adversaries=_ERROR_FREE,
        divisor=3,
        usual_nodes=9,
    ),
    "errorfree-async-ba": Protocol(
        build=_without_keys(paper.errorfree_async_ba),
        synchronous=False,
        has_sender=False,
        payload=_error_free_shard_broadcasts,
        adversaries=_ERROR_FREE,
        divisor=3,
        usual_nodes=4,
    ),
}


def _scenario(protocol: Protocol) -> Scenario:
    def max_t(n: int) -> int:
        return (n - 1) // protocol.divisor

    def tune(case: Case, random: Random) -> Case:
        nodes = case.nodes
        while nodes > 4 and random.random() > (protocol.usual_nodes / nodes) ** 8:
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
        default_t=(lambda n: 2 * n // 3) if protocol.divisor == 1 else None,
        adversaries=(*protocol.adversaries, "mixed"),
        options=(
            *(() if protocol.has_sender else ("inputs",)),
            *(() if protocol.synchronous else ("schedule",)),
            *protocol.options,
        ),
        tune=tune,
    )


SCENARIOS = {name: _scenario(protocol) for name, protocol in PROTOCOLS.items()}

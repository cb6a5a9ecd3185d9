"""Routes that describe the node and its chain."""

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bbext_chain.ledger.documents import canonical_json
from bbext_chain.ledger.rules import NEWEST
from bbext_node.api.bandwidth import bandwidth
from bbext_node.api.parameters import node_of
from bbext_node.api.replies import bytes_reply, json_reply
from bbext_node.chain.hosted import Hosted
from bbext_node.peers import Peer


async def liveness(request: Request) -> Response:
    return json_reply({"status": "ok"})


async def health(request: Request) -> Response:
    concerns = node_of(request).health.warnings()
    is_grave = any(concern.is_grave for concern in concerns)
    report = {
        "status": "failing" if is_grave else "warning" if concerns else "ok",
        "warnings": [concern._asdict() for concern in concerns],
    }
    return json_reply(report, 503 if is_grave else 200)


async def metrics(request: Request) -> Response:
    return bytes_reply(request.app.state.metrics.text(), media_type="text/plain; version=0.0.4")


async def show_genesis(request: Request) -> Response:
    return bytes_reply(
        canonical_json(node_of(request).chain.genesis), media_type="application/json"
    )


async def status(request: Request) -> Response:
    node = node_of(request)
    chain, genesis = node.chain, node.chain.genesis
    # First, so that the other fields are all of one moment.
    app_info = await chain.calls.info()
    hosted = chain.application if isinstance(chain.application, Hosted) else None
    return json_reply(
        {
            "chain_id": genesis.chain_id.hex(),
            "name": genesis.name,
            "node": node.me,
            "nodes": chain.epochs.current.committee.n,
            "validator_changes": chain.epochs.history.newest.number,
            "engine": genesis.engine,
            "mode": genesis.mode,
            "accumulator": genesis.accumulator,
            "app": genesis.app,
            "app_info": app_info,
            **({"app_settings": hosted.shared_settings()} if hosted else {}),
            "rules": chain.ledger.rules,
            "known_rules": NEWEST,
            "height": chain.tip.height,
            "hash": chain.tip.hash.hex(),
            "time": chain.tip.time,
            "transactions": chain.store.transaction_count,
            "voting": node.voting,
            "mempool": {"transactions": len(chain.mempool), "bytes": chain.mempool.size},
            "refused_handshakes": node.mesh.refused_handshakes,
            "warnings": node.warnings(),
            "bandwidth": bandwidth(
                node.tally,
                (peer.tally for peer in node.peers.values()),
                chain.epochs.current.committee.t,
            ),
            "peers": [
                {
                    "node": number,
                    "connected": peer.height is not None,
                    "problem": _problem(peer),
                    "known_rules": peer.traffic.rules,
                    "height": peer.height,
                    "faults": dict(peer.faults),
                    "bytes_sent": peer.traffic.bytes_sent,
                    "bytes_received": peer.traffic.bytes_received,
                }
                for number, peer in node.peers.items()
            ],
        }
    )


def _problem(peer: Peer) -> str | None:
    if peer.height is not None:
        return None
    return peer.traffic.problem or f"{peer.name} is linked, but has not proved its height"


ROUTES = [
    Route("/healthz", liveness),
    Route("/health", health),
    Route("/metrics", metrics),
    Route("/v1/status", status),
    Route("/v1/genesis", show_genesis),
]

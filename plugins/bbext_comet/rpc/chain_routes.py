"""Routes that read blocks, their results, and the rules at a height."""

from bbext_comet import blocks
from bbext_comet.history import History
from bbext_comet.pool import Refusal
from bbext_comet.rpc import stored, views
from bbext_comet.rpc.bridge import Bridge, page_of, reads, require_page
from bbext_comet.rpc.lazy import Lazy
from bbext_comet.rpc.parameters import BASE64, HEX, NUMBER
from bbext_comet.rpc.views import Json
from bbext_comet.schema import Message

_METAS = 20


def block(bridge: Bridge, height: int | None) -> Json:
    if height is None and bridge.history.height == bridge.history.genesis.offset:
        return _no_block()
    return stored.block(bridge.history, bridge.height(height))


def block_by_hash(bridge: Bridge, block_hash: bytes) -> Json:
    height = _height_of(bridge.history, block_hash)
    return _no_block() if height is None else stored.block(bridge.history, height)


def header(bridge: Bridge, height: int | None) -> Json:
    return {"header": stored.header(bridge.history.row(bridge.height(height)))}


def header_by_hash(bridge: Bridge, block_hash: bytes) -> Json:
    height = _height_of(bridge.history, block_hash)
    return {"header": None} if height is None else header(bridge, height)


def blockchain(bridge: Bridge, lowest: int | None, highest: int | None) -> Json:
    history = bridge.history
    if min(lowest or 0, highest or 0) < 0:
        raise Refusal("heights must be non-negative")
    highest = min(highest or history.height, history.height)
    lowest = max(lowest or 1, history.genesis.initial_height, highest - _METAS + 1)
    if lowest > highest:
        raise Refusal(f"min height {lowest} can't be greater than max height {highest}")
    metas = [
        {
            "block_id": views.block_id(history.note(row.height).block_id.to_message()),
            "block_size": str(row.size),
            "header": stored.header(row),
            "num_txs": str(row.tx_count),
        }
        for row in map(history.row, range(highest, lowest - 1, -1))
    ]
    return {"last_height": str(history.height), "block_metas": metas}


def commit(bridge: Bridge, asked: int | None) -> Json:
    """The commit in the next block, unless its proposers have sent too few signatures along."""
    history, height = bridge.history, bridge.height(asked)
    signatures = history.note(height + 1).plan.last_commit if height < history.height else {}
    canonical = len(signatures) >= history.validators(height).quorum
    signed = history.commit(height, signatures if canonical else history.signatures(height))
    return {
        "signed_header": {
            "header": stored.header(history.row(height)),
            "commit": views.commit(signed),
        },
        "canonical": canonical,
    }


def block_results(bridge: Bridge, height: int | None) -> Json | Lazy:
    row = bridge.history.row(bridge.height(height))

    def view(reply: Message) -> Json:
        changes = views.params(reply.consensus_param_updates, brief=True)
        return {
            "height": str(row.height),
            "txs_results": stored.results(bridge.history, row),
            "finalize_block_events": views.events(reply.events, brief=True) or None,
            "validator_updates": views.updates(reply.validator_updates) or None,
            "consensus_param_updates": changes or None,
            "app_hash": reply.app_hash or None,
        }

    return stored.with_events(bridge.history, row, view, "finalize_block_events", brief=True)


def validators(bridge: Bridge, asked: int | None, page: int | None, per_page: int | None) -> Json:
    ours = bridge.history.validators(height := bridge.height(asked, ahead=1))
    require_page(page, per_page, len(ours.order))
    places = page_of(page, per_page)
    listed = [
        views.validator(ours.keys[node]) | {"proposer_priority": "0"}
        for node in ours.order[places.start : places.stop]
    ]
    return {
        "block_height": str(height),
        "validators": listed,
        "count": str(len(listed)),
        "total": str(len(ours.order)),
    }


def consensus_params(bridge: Bridge, asked: int | None) -> Json:
    height, history = bridge.height(asked, ahead=1), bridge.history
    started = history.index.last_height() is not None
    params = history.index.state(height - 1).params if started else history.genesis.params
    return {"block_height": str(height), "consensus_params": views.params(params)}


def _height_of(history: History, block_hash: bytes) -> int | None:
    height = history.index.height_of(block_hash)
    return height if height is not None and height <= history.height else None


def _no_block() -> Json:
    return {"block_id": views.block_id(blocks.BlockId().to_message()), "block": None}


ROUTES = {
    "block": reads(block, height=NUMBER),
    "block_by_hash": reads(block_by_hash, hash=BASE64),
    "block_results": reads(block_results, height=NUMBER),
    "blockchain": reads(blockchain, minHeight=NUMBER, maxHeight=NUMBER),
    "commit": reads(commit, height=NUMBER),
    "consensus_params": reads(consensus_params, height=NUMBER),
    "header": reads(header, height=NUMBER),
    "header_by_hash": reads(header_by_hash, hash=HEX),
    "validators": reads(validators, height=NUMBER, page=NUMBER, per_page=NUMBER),
}

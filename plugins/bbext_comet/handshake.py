"""Finds out where an application stands, and gives a new one its genesis."""

import logging

from bbext_chain.ledger.execution import Diverged, Halt
from bbext_comet import blocks, times
from bbext_comet.abci.connection import Connection
from bbext_comet.genesis import refusal_of
from bbext_comet.history import History
from bbext_comet.schema import Message
from bbext_comet.state import State

VERSION = "0.38.27"
"""The CometBFT that this node says it is. Clients choose their parsers by it."""
P2P_VERSION = 8
START_AFRESH = "remove the application's data, and this node will replay the chain to it"

logger = logging.getLogger(__name__)


async def ask_info(connection: Connection) -> Message:
    return await connection.call(
        "info",
        version=VERSION,
        block_version=blocks.BLOCK_VERSION,
        p2p_version=P2P_VERSION,
        abci_version="2.0.0",
    )


async def shake_hands(consensus: Connection, query: Connection, history: History) -> int:
    """The last height that the application has committed."""
    info = await ask_info(query)
    height, genesis = int(info.last_block_height), history.genesis
    if height == 0:
        await _init_chain(consensus, history, info.app_version)
        return genesis.offset
    indexed = history.index.last_height() or genesis.offset
    if not genesis.offset < height <= indexed:
        raise Halt(
            f"the application is at height {height}, and this node has results only up to height "
            f"{indexed}; {START_AFRESH}"
        )
    require_hash(height, info.last_block_app_hash, history.note(height).app_hash)
    return height


def require_hash(height: int, found: bytes, certified: bytes) -> None:
    if found != certified:
        raise Diverged(
            f"the application has diverged at height {height}: its hash is "
            f"{found.hex().upper() or 'empty'}, and the validators have certified "
            f"{certified.hex().upper() or 'an empty one'}; check its version, then {START_AFRESH}"
        )


def warn_of_rules(history: History, state: State, before: State | None = None) -> None:
    """Of what the application expects and this engine does not do, unless it did so `before`."""
    powers, ours = state.following, history.validators(history.height + 1).addresses
    equal = len(set(powers.values())) == 1 and set(powers) == set(ours)
    if not equal and (before is None or set(before.following) != set(powers)):
        logger.warning(
            "the application's %d validators and their stakes have no say in consensus: "
            "blocks are signed by bbext's own %d validators, with one vote each",
            len(powers),
            len(ours),
        )
    height = state.params.abci.vote_extensions_enable_height
    if height and (before is None or not before.params.abci.vote_extensions_enable_height):
        logger.warning("the application expects vote extensions from height %d; none come", height)


async def _init_chain(connection: Connection, history: History, app_version: int) -> None:
    genesis, validators = history.genesis, history.validators(history.genesis.initial_height)
    founders = genesis.validators
    if genesis.is_strict:
        founders = sorted(founders, key=lambda founder: (-founder.power, founder.address))
    reply = await connection.call(
        "init_chain",
        time=times.to_message(genesis.time),
        chain_id=genesis.chain_id,
        consensus_params=genesis.params,
        validators=[founder.to_message() for founder in founders],
        app_state_bytes=genesis.app_state,
        initial_height=genesis.initial_height,
    )
    ours = {validators.addresses[node]: blocks.POWER for node in validators.order}
    state = State.first(genesis, app_version, reply, ours)
    if refusal := refusal_of(state.params, len(ours)):
        raise Halt(f"in the application's answer to InitChain, {refusal}")
    if history.height == genesis.offset:
        async with history.index.adding():
            history.index.put_state(genesis.offset, state)
    else:
        first = history.index.state(genesis.offset).first_app_hash
        require_hash(genesis.offset, state.first_app_hash, first)

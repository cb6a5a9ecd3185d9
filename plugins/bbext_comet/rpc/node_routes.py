"""Routes that describe the node, its peers and its genesis."""

from collections.abc import Iterator
from functools import lru_cache

import msgspec

from bbext_comet import blocks, handshake, times
from bbext_comet.history import History
from bbext_comet.index import SLICE_BYTES
from bbext_comet.pool import Refusal
from bbext_comet.rpc import lazy, views
from bbext_comet.rpc.bridge import Bridge, reads
from bbext_comet.rpc.parameters import NUMBER
from bbext_comet.rpc.views import Json
from bbext_comet.schema import pb

_CHUNK_BYTES = 16 * 2**20
_UNMEASURED = (
    "Duration", "Idle", "Samples", "InstRate", "CurRate", "AvgRate", "PeakRate", "BytesRem",
    "TimeRem",
)  # fmt: skip


def status(bridge: Bridge) -> Json:
    history, node = bridge.history, bridge.node
    first = history.genesis.initial_height if history.height > history.genesis.offset else None
    key, listen = node.home.key.public, node.home.config.peers.listen
    power = blocks.POWER if key in history.validators(history.height + 1).keys else 0
    return {
        "node_info": _node_info(bridge, key, listen, bridge.settings.rpc_laddr),
        "sync_info": {
            **_landmark(history, "latest", first and history.height),
            **_landmark(history, "earliest", first),
            "catching_up": bridge.catching_up.holds(node) or bridge.executor.session is None,
        },
        "validator_info": views.validator(key, power),
    }


def net_info(bridge: Bridge) -> Json:
    node, validator_set = bridge.node, bridge.node.chain.epochs.current
    addresses = list(map(node.directory.address, validator_set.members))
    peers = [
        {
            "node_info": _node_info(bridge, validator_set.keys[index], str(addresses[index]), ""),
            "is_outbound": peer.link > node.mesh.me,
            "connection_status": {
                "Duration": "0",
                "SendMonitor": _monitor(peer.traffic.bytes_sent),
                "RecvMonitor": _monitor(peer.traffic.bytes_received),
                "Channels": [],
            },
            "remote_ip": addresses[index].host,
        }
        for index, peer in node.peers.items()
        if peer.height is not None
    ]
    return {
        "listening": True,
        "listeners": [f"Listener(@{node.home.config.peers.listen})"],
        "n_peers": str(len(peers)),
        "peers": peers,
    }


def genesis(bridge: Bridge) -> Json:
    if len(document := _document(bridge.history)) > _CHUNK_BYTES:
        raise Refusal("genesis response is large, please use the genesis_chunked API instead")
    return {"genesis": lazy.Lazy(lambda: map(bytes, _slices(memoryview(document))))}


def genesis_chunked(bridge: Bridge, asked: int | None) -> Json:
    document, chunk = _document(bridge.history), asked or 0
    total = -(-len(document) // _CHUNK_BYTES)
    if not 0 <= chunk < total:
        raise Refusal(f"there are {total - 1} chunks, {chunk} is invalid")
    data = memoryview(document)[chunk * _CHUNK_BYTES : (chunk + 1) * _CHUNK_BYTES]
    return {"chunk": str(chunk), "total": str(total), "data": lazy.binary(lambda: _slices(data))}


def _slices(data: memoryview) -> Iterator[memoryview]:
    return (data[start : start + SLICE_BYTES] for start in range(0, len(data), SLICE_BYTES))


def _landmark(history: History, which: str, height: int | None) -> Json:
    row = history.row(height) if height else None
    header = pb.Header.FromString(row.header if row else b"")
    return {
        f"{which}_block_hash": views.upper(row.hash if row else b""),
        f"{which}_app_hash": views.upper(header.app_hash),
        f"{which}_block_height": str(header.height),
        f"{which}_block_time": views.time(header.time),
    }


def _node_info(bridge: Bridge, key: bytes, address: str, rpc_address: str) -> Json:
    history, number = bridge.history, bridge.node.chain.epochs.current.index(key)
    started = history.index.last_height() is not None
    return {
        "protocol_version": {
            "p2p": str(handshake.P2P_VERSION),
            "block": str(blocks.BLOCK_VERSION),
            "app": str(history.index.state(history.height).app_version if started else 0),
        },
        "id": blocks.address_of(key).hex(),
        "listen_addr": f"tcp://{address}",
        "network": history.genesis.chain_id,
        "version": handshake.VERSION,
        "channels": "",
        "moniker": "follower" if number is None else f"node{number}",
        "other": {"tx_index": "on", "rpc_address": rpc_address},
    }


def _monitor(count: int) -> Json:
    known = {"Start": times.to_text(0), "Bytes": str(count), "Progress": 0, "Active": True}
    return known | dict.fromkeys(_UNMEASURED, "0")


@lru_cache(maxsize=1)
def _document(history: History) -> bytes:
    """In CometBFT's form, also where the file is in the SDK's."""
    given = history.genesis
    document: Json = {
        "genesis_time": times.to_text(given.time),
        "chain_id": given.chain_id,
        "initial_height": str(given.initial_height),
        "consensus_params": views.params(given.params),
    }
    if given.validators:
        document["validators"] = [
            {
                "address": views.upper(founder.address),
                "pub_key": views.key(founder.key, founder.key_type),
                "power": str(founder.power),
                "name": founder.name,
            }
            for founder in given.validators
        ]
    document["app_hash"] = views.upper(given.app_hash)
    if given.app_state:
        document["app_state"] = msgspec.Raw(msgspec.json.format(given.app_state, indent=-1))
    return msgspec.json.encode(document)


ROUTES = {
    "genesis": reads(genesis),
    "genesis_chunked": reads(genesis_chunked, chunk=NUMBER),
    "net_info": reads(net_info),
    "status": reads(status),
}

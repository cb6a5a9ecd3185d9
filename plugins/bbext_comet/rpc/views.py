"""Messages as CometBFT writes them in JSON. Bytes that are left as they are become base64.

It has two encoders. One writes every field and the other leaves out the empty ones, and which is
used depends on where a message stands. Clients have come to rely on both.
"""

from collections.abc import Iterable
from typing import Any

from bbext_chain.crypto.merkle import MerkleTree
from bbext_comet import blocks, keys, times
from bbext_comet.rpc.lazy import Lazy
from bbext_comet.schema import Message, text

Json = dict[str, Any]

_EMPTY: tuple[object, ...] = (None, False, "", b"", [])


def upper(data: bytes) -> str:
    return data.hex().upper()


def time(message: Message) -> str:
    return times.to_text(times.of_message(message))


def key(public: bytes, kind: keys.KeyType = keys.ED25519) -> Json:
    return {"type": kind.json_name, "value": public}


def block_id(message: Message) -> Json:
    parts = {"total": message.parts.total, "hash": upper(message.parts.hash)}
    return {"hash": upper(message.hash), "parts": parts}


def header(message: Message) -> Json:
    version = {"block": str(message.version.block)} | _counted(app=message.version.app)
    hashes = (field.name for field in message.DESCRIPTOR.fields[5:])
    return {
        "version": version,
        "chain_id": message.chain_id,
        "height": str(message.height),
        "time": time(message.time),
        "last_block_id": block_id(message.last_block_id),
        **{name: upper(getattr(message, name)) for name in hashes},
    }


def commit(message: Message) -> Json:
    signatures = [
        {
            "block_id_flag": signature.block_id_flag,
            "validator_address": upper(signature.validator_address),
            "timestamp": time(signature.timestamp),
            "signature": signature.signature or None,
        }
        for signature in message.signatures
    ]
    return {
        "height": str(message.height),
        "round": message.round,
        "block_id": block_id(message.block_id),
        "signatures": signatures,
    }


def block(head: Message, txs: list[bytes] | Lazy, last_commit: Message) -> Json:
    return {
        "header": header(head),
        "data": {"txs": txs},
        "evidence": {"evidence": []},
        "last_commit": commit(last_commit),
    }


def proof(tree: MerkleTree, total: int, place: int, tx: bytes | Lazy, tx_hash: bytes) -> Json:
    path = {"total": str(total), "index": str(place), "leaf_hash": MerkleTree([tx_hash]).root}
    return {
        "root_hash": upper(tree.root),
        "data": tx,
        "proof": path | {"aunts": tree.proof(place)},
    }


def events(messages: Iterable[Message], *, brief: bool = False) -> list[Json]:
    listed = [
        {
            "type": text(event.type),
            "attributes": [
                {"key": text(a.key), "value": text(a.value), "index": a.index}
                for a in event.attributes
            ],
        }
        for event in messages
    ]
    return [_filled(**event) for event in listed] if brief else listed


def result(message: Message, *, brief: bool = False) -> Json:
    """Of a transaction, or of CheckTx."""
    fields = {
        "code": message.code,
        "data": message.data or None,
        "log": text(message.log),
        "info": text(message.info),
        "gas_wanted": str(message.gas_wanted),
        "gas_used": str(message.gas_used),
        "events": events(message.events, brief=brief),
        "codespace": text(message.codespace),
    }
    if not brief:
        return fields
    return _filled(**fields | {n: "" for n in ("gas_wanted", "gas_used") if fields[n] == "0"})


def answer(message: Message) -> Json:
    """Of Query."""
    steps = [
        {"type": text(op.type), "key": op.key or None, "data": op.data or None}
        for op in message.proof_ops.ops
    ]
    return {
        "code": message.code,
        "log": text(message.log),
        "info": text(message.info),
        "index": str(message.index),
        "key": message.key or None,
        "value": message.value or None,
        "proofOps": {"ops": steps} if message.HasField("proof_ops") else None,
        "height": str(message.height),
        "codespace": text(message.codespace),
    }


def info(message: Message) -> Json:
    return (
        _filled(data=text(message.data), version=text(message.version))
        | _counted(app_version=message.app_version, last_block_height=message.last_block_height)
        | _filled(last_block_app_hash=message.last_block_app_hash)
    )


def params(message: Message, *, brief: bool = False) -> Json:
    groups = {}
    for group in message.DESCRIPTOR.fields:
        values = getattr(message, group.name)
        shown = {
            field.name: _parameter(getattr(values, field.name))
            for field in values.DESCRIPTOR.fields
        }
        if not brief:
            groups[group.name] = shown
        elif message.HasField(group.name):
            always = "max_age_duration"
            groups[group.name] = {
                n: v for n, v in shown.items() if v not in ("0", []) or n == always
            }
    return groups


def updates(messages: Iterable[Message]) -> list[Json]:
    listed = []
    for update in messages:
        kind, value = keys.unpack(update.pub_key)
        name = f"tendermint.crypto.PublicKey_{kind.update_name}"
        public = {"type": name, "value": {kind.field: value}}
        listed.append({"pub_key": {"Sum": public}} | _counted(power=update.power))
    return listed


def updated_validator(update: Message) -> Json:
    """As the event ValidatorSetUpdates holds it."""
    kind, public = keys.unpack(update.pub_key)
    return {
        "address": upper(keys.address_of(update.pub_key)),
        "pub_key": key(public, kind),
        "voting_power": str(update.power),
        "proposer_priority": "0",
    }


def finalized(message: Message, results: Lazy | None) -> Json:
    """FinalizeBlock's reply, as an event holds it."""
    changes = message.consensus_param_updates
    return {
        **_filled(events=events(message.events, brief=True), tx_results=results),
        "validator_updates": updates(message.validator_updates) or None,
        **_filled(consensus_param_updates=params(changes, brief=True) or None),
        **_filled(app_hash=message.app_hash),
    }


def validator(public: bytes, power: int = blocks.POWER) -> Json:
    return {
        "address": upper(blocks.address_of(public)),
        "pub_key": key(public),
        "voting_power": str(power),
    }


def _parameter(value: Any) -> Any:
    if isinstance(value, int):
        return str(value)
    return str(times.of_message(value)) if hasattr(value, "nanos") else list(value)


def _filled(**fields: Any) -> Json:
    return {name: value for name, value in fields.items() if value not in _EMPTY}


def _counted(**numbers: int) -> Json:
    return {name: str(number) for name, number in numbers.items() if number}

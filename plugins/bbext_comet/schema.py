"""The protobuf messages of ABCI 2.0 and of CometBFT 0.38's blocks, as far as the bridge needs them.

`pb.Name` is a message's class. They live in a pool of their own, so they cannot clash with another
package's. Text that an application supplies is declared as bytes, since Go lets any bytes into a
string, and the parser here would refuse the whole reply.
"""

from types import SimpleNamespace
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message, message_factory

Message = Any
DecodeError: type[Exception] = message.DecodeError

_VARINT, _SIZED = 0, 2
"""The wire types of all fields in a result."""

_CALLS = {
    "echo": (1, 2, "1 message bytes", "1 message bytes"),
    "flush": (2, 3, "", ""),
    "info": (
        3,
        4,
        "1 version string, 2 block_version uint64, 3 p2p_version uint64, 4 abci_version string",
        "1 data bytes, 2 version bytes, 3 app_version uint64, 4 last_block_height int64,"
        "5 last_block_app_hash bytes",
    ),
    "init_chain": (
        5,
        6,
        "1 time Time, 2 chain_id string, 3 consensus_params Params, 4 validators *Update,"
        "5 app_state_bytes bytes, 6 initial_height int64",
        "1 consensus_params Params, 2 validators *Update, 3 app_hash bytes",
    ),
    "query": (
        6,
        7,
        "1 data bytes, 2 path bytes, 3 height int64, 4 prove bool",
        "1 code uint32, 3 log bytes, 4 info bytes, 5 index int64, 6 key bytes, 7 value bytes,"
        "8 proof_ops ProofOps, 9 height int64, 10 codespace bytes",
    ),
    "check_tx": (8, 9, "1 tx bytes, 2 type int32", None),
    "commit": (11, 12, "", "3 retain_height int64"),
    "prepare_proposal": (
        16,
        17,
        "1 max_tx_bytes int64, 2 txs *bytes, 3 local_last_commit ExtendedVotes, 5 height int64,"
        "6 time Time, 7 next_validators_hash bytes, 8 proposer_address bytes",
        "1 txs *bytes",
    ),
    "process_proposal": (17, 18, None, "1 status int32"),
    "finalize_block": (
        20,
        21,
        None,
        "1 events *Event, 2 tx_results *Result, 3 validator_updates *Update,"
        "4 consensus_param_updates Params, 5 app_hash bytes",
    ),
}
"""Each call's field number in a request and in a response, and then the fields of both. A request
of None is a `Proposal`, and a response of None a `Result`."""

_MESSAGES = {
    "Proposal": "1 txs *bytes, 2 last_commit Votes, 4 hash bytes, 5 height int64, 6 time Time,"
    "7 next_validators_hash bytes, 8 proposer_address bytes",
    "Result": "1 code uint32, 2 data bytes, 3 log bytes, 4 info bytes, 5 gas_wanted int64,"
    "6 gas_used int64, 7 events *Event, 8 codespace bytes",
    "Failure": "1 error bytes",
    "Event": "1 type bytes, 2 attributes *Attribute",
    "Attribute": "1 key bytes, 2 value bytes, 3 index bool",
    "ProofOps": "1 ops *ProofOp",
    "ProofOp": "1 type bytes, 2 key bytes, 3 data bytes",
    "Time": "1 seconds int64, 2 nanos int32",
    "Key": "1 ed25519 bytes, 2 secp256k1 bytes, 4 mldsa65 bytes",
    "Update": "1 pub_key Key, 2 power int64",
    "Voter": "1 address bytes, 3 power int64",
    "Vote": "1 validator Voter, 3 block_id_flag int32",
    "Votes": "1 round int32, 2 votes *Vote",
    "ExtendedVote": "1 validator Voter, 5 block_id_flag int32",
    "ExtendedVotes": "1 round int32, 2 votes *ExtendedVote",
    "Params": "1 block BlockParams, 2 evidence EvidenceParams, 3 validator ValidatorParams,"
    "4 version VersionParams, 5 abci AbciParams",
    "BlockParams": "1 max_bytes int64, 2 max_gas int64",
    "EvidenceParams": "1 max_age_num_blocks int64, 2 max_age_duration Time, 3 max_bytes int64",
    "ValidatorParams": "1 pub_key_types *string",
    "VersionParams": "1 app uint64",
    "AbciParams": "1 vote_extensions_enable_height int64",
    "Version": "1 block uint64, 2 app uint64",
    "Parts": "1 total uint32, 2 hash bytes",
    "BlockId": "1 hash bytes, 2 parts Parts",
    "Header": "1 version Version, 2 chain_id string, 3 height int64, 4 time Time,"
    "5 last_block_id BlockId, 6 last_commit_hash bytes, 7 data_hash bytes,"
    "8 validators_hash bytes, 9 next_validators_hash bytes, 10 consensus_hash bytes,"
    "11 app_hash bytes, 12 last_results_hash bytes, 13 evidence_hash bytes,"
    "14 proposer_address bytes",
    "Signature": "1 block_id_flag int32, 2 validator_address bytes, 3 timestamp Time,"
    "4 signature bytes",
    "Commit": "1 height int64, 2 round int32, 3 block_id BlockId, 4 signatures *Signature",
    "Data": "1 txs *bytes",
    "Block": "1 header Header, 2 data Data, 3 evidence Data, 4 last_commit Commit",
    "SignedVote": "1 type int32, 2 height sfixed64, 3 round sfixed64, 4 block_id BlockId,"
    "5 timestamp Time, 6 chain_id string",
    "Bytes": "1 value bytes",
    "Number": "1 value int64",
}
"""Fields are a number, a name and a type. A star marks a repeated one."""


def _with_calls() -> dict[str, str]:
    messages, requests, responses = dict(_MESSAGES), [], ["1 exception Failure"]
    for name, (asked, answered, request, response) in _CALLS.items():
        title = name.title().replace("_", "")
        messages[f"Request{title}"] = _MESSAGES["Proposal"] if request is None else request
        messages[f"Response{title}"] = _MESSAGES["Result"] if response is None else response
        requests.append(f"{asked} {name} Request{title}")
        responses.append(f"{answered} {name} Response{title}")
    del messages["Proposal"]
    return messages | {"Request": ",".join(requests), "Response": ",".join(responses)}


def _build(messages: dict[str, str]) -> SimpleNamespace:
    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="bridge", package="bridge", syntax="proto3")
    for title, fields in messages.items():
        described = file.message_type.add(name=title)
        for number, name, kind in map(str.split, filter(None, fields.split(","))):
            label = kinds.LABEL_REPEATED if kind.startswith("*") else kinds.LABEL_OPTIONAL
            field = described.field.add(name=name, number=int(number), label=label)
            if (kind := kind.lstrip("*")) in messages:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".bridge.{kind}"
            else:
                field.type = getattr(kinds, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    found = {title: pool.FindMessageTypeByName(f"bridge.{title}") for title in messages}
    return SimpleNamespace(**{t: message_factory.GetMessageClass(d) for t, d in found.items()})


pb = _build(_with_calls())


def varint(number: int) -> bytes:
    data = bytearray()
    while number > 0x7F:
        data.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes((*data, number))


def framed(content: Message) -> bytes:
    """Behind its length, as it goes on a socket or under a signature."""
    data: bytes = content.SerializeToString()
    return varint(len(data)) + data


def text(data: bytes) -> str:
    return data.decode(errors="replace")


def field_boundary(data: bytes, least: int) -> int | None:
    """The first place from `least` on at which a message may be cut, or else its end.

    `data` starts at a field, and has the head of each that starts before `least`. The place may lie
    beyond it. None if there is a field that is neither a varint nor behind its length.
    """
    at = 0
    while at < min(least, len(data)):
        tag, at = _read_varint(data, at)
        if tag & 7 not in (_VARINT, _SIZED):
            return None
        value, at = _read_varint(data, at)
        if tag & 7 == _SIZED:
            at += value
    return at


def _read_varint(data: bytes, at: int) -> tuple[int, int]:
    value = shift = 0
    while (byte := data[at]) > 0x7F:
        value, shift, at = value | (byte & 0x7F) << shift, shift + 7, at + 1
    return value | byte << shift, at + 1

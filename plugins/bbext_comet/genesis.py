"""A genesis file of CometBFT or of the Cosmos SDK."""

import base64
import binascii
import re
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import msgspec

from bbext_chain.ledger.documents import DocumentError, to_text
from bbext_comet import blocks, times
from bbext_comet.schema import Message, pb

FILE = "comet-genesis.json"
ED25519 = "tendermint/PubKeyEd25519"

_KEY_TYPES = {ED25519: ("ed25519", 32), "tendermint/PubKeySecp256k1": ("secp256k1", 33)}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "block": {"max_bytes": 21 * 2**20, "max_gas": -1},
    "evidence": {
        "max_age_num_blocks": 100_000,
        "max_age_duration": 48 * 3600 * times.SECOND,
        "max_bytes": 2**20,
    },
    "validator": {"pub_key_types": ["ed25519"]},
    "version": {"app": 0},
    "abci": {"vote_extensions_enable_height": 0},
}
_MAX_CHAIN_ID_BYTES = 50

_Number = int | str
_Params = dict[str, dict[str, Any] | None] | None


class _Key(msgspec.Struct):
    type: str
    value: str


class _Validator(msgspec.Struct):
    pub_key: _Key
    power: _Number
    name: str = ""


class _Consensus(msgspec.Struct):
    validators: list[_Validator] | None = None
    params: _Params = None


class _File(msgspec.Struct):
    chain_id: Annotated[str, msgspec.Meta(min_length=1)]
    genesis_time: str
    initial_height: _Number = 1
    consensus_params: _Params = None
    validators: list[_Validator] | None = None
    consensus: _Consensus | None = None
    app_hash: str | None = None
    app_state: msgspec.Raw = msgspec.Raw()


class Founder(NamedTuple):
    """A validator as the application knows it."""

    key_type: str
    key: bytes
    power: int
    name: str

    def to_message(self) -> Message:
        return pb.Update(pub_key={_KEY_TYPES[self.key_type][0]: self.key}, power=self.power)


@dataclass(frozen=True)
class CometGenesis:
    chain_id: str
    time: int
    initial_height: int
    params: Message
    validators: list[Founder]
    app_hash: bytes
    app_state: bytes
    """As it stands in the file."""

    @classmethod
    def parse(cls, data: bytes) -> Self:
        """Raises `DocumentError`, naming the field."""
        try:
            file = msgspec.json.decode(to_text(data), type=_File)
        except (ValueError, RecursionError) as error:
            raise DocumentError(f"not a genesis of CometBFT or the Cosmos SDK: {error}") from None
        if len(file.chain_id.encode()) > _MAX_CHAIN_ID_BYTES:
            raise DocumentError(f"field `chain_id`: it is over {_MAX_CHAIN_ID_BYTES} bytes")
        try:
            time = times.of_text(file.genesis_time)
        except ValueError as error:
            raise DocumentError(f"field `genesis_time`: {error}") from None
        nested = file.consensus or _Consensus()
        return cls(
            file.chain_id,
            time,
            max(_number(file.initial_height, "initial_height", 0), 1),
            _params(nested.params or file.consensus_params or {}),
            list(map(_founder, nested.validators or file.validators or ())),
            _app_hash(file.app_hash or "", in_base64=file.consensus is not None),
            bytes(file.app_state),
        )

    @property
    def offset(self) -> int:
        """What a height here is above the number of the node's block."""
        return self.initial_height - 1

    def block_time(self, number: int, micros: int) -> int:
        """Of the node's block with that number and time. None is dated before genesis."""
        return max(micros * 1000, self.time + number - 1)


def refusal_of(params: Message, validators: int) -> str | None:
    """Why a chain cannot start with these parameters."""
    if params.abci.vote_extensions_enable_height:
        return (
            "`abci.vote_extensions_enable_height` is not 0, and bbext has no vote extensions; "
            "set it to 0 if the application can do without them"
        )
    if blocks.room_for_txs(params, validators) <= 0:
        return f"`block.max_bytes` of {params.block.max_bytes} leaves no room for transactions"
    return None


def _number(value: object, field: str, least: int) -> int:
    if re.fullmatch(r"-?[0-9]{1,19}", str(value)) and least <= (number := int(str(value))) < 2**63:
        return number
    raise DocumentError(f"field `{field}`: {value!r} is not a whole number of at least {least}")


def _params(given: dict[str, dict[str, Any] | None]) -> Message:
    groups = {name: usual | (given.get(name) or {}) for name, usual in _DEFAULTS.items()}
    params = pb.Params()
    for name, usual in _DEFAULTS.items():
        group = getattr(params, name)
        group.SetInParent()
        for field in usual:
            value, where = groups[name][field], f"{name}.{field}"
            if field == "pub_key_types":
                if not (isinstance(value, list) and all(isinstance(v, str) for v in value)):
                    raise DocumentError(f"field `{where}`: it is not a list of names")
                group.pub_key_types.extend(value)
            elif field == "max_age_duration":
                group.max_age_duration.CopyFrom(times.to_message(_number(value, where, 0)))
            else:
                setattr(group, field, _number(value, where, -1 if name == "block" else 0))
    return params


def _founder(validator: _Validator) -> Founder:
    kind = validator.pub_key.type
    try:
        key = base64.b64decode(validator.pub_key.value, validate=True)
    except ValueError:
        key = b""
    if kind not in _KEY_TYPES or len(key) != _KEY_TYPES[kind][1]:
        raise DocumentError("field `validators`: a `pub_key` is no Ed25519 or secp256k1 key")
    return Founder(kind, key, _number(validator.power, "validators.power", 1), validator.name)


def _app_hash(value: str, *, in_base64: bool) -> bytes:
    try:
        return base64.b64decode(value, validate=True) if in_base64 else binascii.unhexlify(value)
    except ValueError:
        raise DocumentError(
            f"field `app_hash`: it is not {'base64' if in_base64 else 'hex'}"
        ) from None

"""A genesis file of CometBFT or of the Cosmos SDK."""

import base64
import binascii
import re
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import msgspec

from bbext_chain.ledger.documents import DocumentError, to_text
from bbext_comet import blocks, keys, times
from bbext_comet.params import EVIDENCE_BYTES, faults
from bbext_comet.schema import Message, pb

FILE = "comet-genesis.json"
STRICT_RULES = 3
"""The version of the chain's rules that follows CometBFT where the release did not.

From this version on, an invalid update of the parameters stops the chain. A chain that is founded
under it also dates its first block at `genesis_time`, sorts the validators for InitChain, and
tells ML-DSA keys apart. Those cannot change later, since the application's state depends on them.
"""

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
_MAX_INITIAL_HEIGHT = 2**63 - 2**32
"""A height is a signed 64-bit number. This leaves room for a century of a block a second."""
_MAX_TOTAL_POWER = (2**63 - 1) // 8

_Number = int | str
_Params = dict[str, dict[str, Any] | None] | None


class _Key(msgspec.Struct):
    type: str
    value: str


class _Validator(msgspec.Struct):
    pub_key: _Key
    power: _Number
    name: str = ""
    address: Any = None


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

    key_type: keys.KeyType
    key: bytes
    power: int
    name: str
    stated_address: str
    """In hex, or empty if the file has none."""

    @property
    def address(self) -> bytes:
        return keys.address_of(self.to_message().pub_key)

    def to_message(self) -> Message:
        return pb.Update(pub_key={self.key_type.field: self.key}, power=self.power)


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
    is_strict: bool
    """Whether the chain was founded under `STRICT_RULES` or later ones."""

    @classmethod
    def parse(cls, data: bytes, first_rules: int = STRICT_RULES) -> Self:
        """Raises `DocumentError`, naming the field. `require_valid` asks more of a new chain."""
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
        initial_height = max(_number(file.initial_height, "initial_height", 0), 1)
        if initial_height > _MAX_INITIAL_HEIGHT:
            raise DocumentError(
                f"field `initial_height`: it is over {_MAX_INITIAL_HEIGHT}, so the chain would "
                "run out of heights"
            )
        nested = file.consensus or _Consensus()
        return cls(
            file.chain_id,
            time,
            initial_height,
            _params(nested.params or file.consensus_params or {}),
            list(map(_founder, nested.validators or file.validators or ())),
            _app_hash(file.app_hash or "", in_base64=file.consensus is not None),
            bytes(file.app_state),
            first_rules >= STRICT_RULES,
        )

    def require_valid(self, validators: int) -> None:
        """Raise `DocumentError` unless a new chain of that many validators can start from this."""
        if not times.NEVER <= self.time < times.END:
            raise DocumentError("field `genesis_time`: in UTC it is outside the years 1 to 9999")
        found = faults(self.params, validators)
        if self.params.evidence == _params({}).evidence:
            # A file that only asks for small blocks is taken, since no block holds evidence.
            found.pop(EVIDENCE_BYTES, None)
        if refusal := refusal_of(self.params, validators) or next(iter(found.values()), None):
            raise DocumentError(refusal)
        seen: set[bytes] = set()
        for founder in self.validators:
            address = founder.address.hex().upper()
            if founder.stated_address.upper() not in ("", address):
                problem = f"the address {founder.stated_address[:80]} should be {address}"
                raise DocumentError(f"field `validators`: {problem}")
            if founder.key in seen:
                raise DocumentError(f"field `validators`: {address} is listed twice")
            seen.add(founder.key)
        if sum(founder.power for founder in self.validators) > _MAX_TOTAL_POWER:
            raise DocumentError(f"field `validators`: their total power is over {_MAX_TOTAL_POWER}")

    @property
    def offset(self) -> int:
        """What a height here is above the number of the node's block."""
        return self.initial_height - 1

    def block_time(self, number: int, micros: int) -> int:
        """Of the node's block with that number and time. None is dated before genesis."""
        # Go's zero time stands for a genesis without a date.
        if number == 1 and self.is_strict and self.time != times.NEVER:
            return self.time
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
    kind = next((kind for kind in keys.TYPES if kind.json_name == validator.pub_key.type), None)
    try:
        key = base64.b64decode(validator.pub_key.value, validate=True)
    except ValueError:
        key = b""
    if kind is None or len(key) != kind.size:
        raise DocumentError(
            "field `validators`: a `pub_key` is no Ed25519, secp256k1 or ML-DSA key"
        )
    power = _number(validator.power, "validators.power", 1)
    return Founder(kind, key, power, validator.name, str(validator.address or ""))


def _app_hash(value: str, *, in_base64: bool) -> bytes:
    try:
        return base64.b64decode(value, validate=True) if in_base64 else binascii.unhexlify(value)
    except ValueError:
        raise DocumentError(
            f"field `app_hash`: it is not {'base64' if in_base64 else 'hex'}"
        ) from None

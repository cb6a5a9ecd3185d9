"""Genesis: the validators, the rules and the first writers of a chain."""

from functools import cached_property
from hashlib import sha256
from typing import Annotated, Any, Literal, Self

from msgspec import UNSET, Meta, UnsetType

from bbext_chain.coding.erasure import MAX_SHARDS
from bbext_chain.core.committee import Committee
from bbext_chain.crypto.curves import Curve
from bbext_chain.lanes.entries import PAYLOAD_BYTES
from bbext_chain.ledger.documents import Document, Hex, Hex32, canonical_json, from_json
from bbext_chain.ledger.rules import BOUNDED, FIRST

MIB = 2**20
_ENVELOPE_ROOM = 64 * 1024


class Validator(Document):
    """A founder. `certificate` is its TLS certificate, in DER."""

    key: Hex32
    coin_key: Hex
    certificate: Hex


class BilinearKey(Document):
    powers: list[Hex]
    g2_power: Hex


class Genesis(Document, dict=True, omit_defaults=True):
    """The chain's id is the hash of this document, so a change to any field makes a new chain."""

    version: Literal[1, 2, 3]
    name: Annotated[str, Meta(min_length=1, max_length=100)]
    engine: str
    mode: Literal["eager", "whole", "shards", "relay"]
    accumulator: Literal["bilinear", "merkle"]
    broadcast: str
    agreement: str
    app: str
    app_options: dict[str, Any]
    max_value_bytes: Annotated[int, Meta(ge=1, le=128 * MIB)]
    max_proposal_bytes: Annotated[int, Meta(ge=1, le=256 * MIB)]
    admins: list[Hex32]
    writers: list[Hex32]
    validators: Annotated[list[Validator], Meta(min_length=1, max_length=MAX_SHARDS)]
    coin_key: Hex
    accumulator_key: BilinearKey | None
    rules: Annotated[int, Meta(ge=1, lt=2**16)] | UnsetType = UNSET
    curve: Curve = Curve.BN254
    """The default is not written, so that such a genesis has the form that older clients read."""

    def __post_init__(self) -> None:
        if (self.rules is UNSET) != (self.version == 1):
            raise ValueError("field `rules`: version 2 of genesis has it, and version 1 does not")
        if (self.curve is Curve.BN254) != (self.version < 3):
            raise ValueError("field `curve`: genesis has version 3 exactly if that is not bn254")
        if self.max_proposal_bytes < self.max_transaction_bytes + 4:
            raise ValueError(
                f"field `max_proposal_bytes`: must be at least {self.max_transaction_bytes + 4} "
                "to hold a transaction of `max_value_bytes`"
            )
        for field in ("key", "certificate"):
            if len({getattr(v, field) for v in self.validators}) < len(self.validators):
                raise ValueError(f"field `validators`: two of them have the same `{field}`")
        powers = self.accumulator_key.powers if self.accumulator_key else ()
        if self.accumulator == "bilinear" and len(powers) < len(self.validators):
            raise ValueError("field `accumulator_key`: `bilinear` needs one power a validator")
        for index, power in enumerate(powers):
            if len(power) != (digits := 2 * self.curve.g1_bytes):
                raise ValueError(
                    f"field `accumulator_key.powers[{index}]`: Expected {digits} hex digits"
                )

    @classmethod
    def parse(cls, data: bytes) -> Self:
        """Read the contents of a genesis file. Raises ValueError, naming the field."""
        return from_json(data, cls)

    @cached_property
    def chain_id(self) -> bytes:
        return sha256(b"bbext/genesis/1" + canonical_json(self)).digest()

    @cached_property
    def committee(self) -> Committee:
        return Committee.of(len(self.validators))

    @cached_property
    def validator_keys(self) -> tuple[bytes, ...]:
        return tuple(bytes.fromhex(validator.key) for validator in self.validators)

    @cached_property
    def admin_keys(self) -> frozenset[bytes]:
        return frozenset(map(bytes.fromhex, self.admins))

    @cached_property
    def writer_keys(self) -> frozenset[bytes]:
        return frozenset(map(bytes.fromhex, self.writers))

    @cached_property
    def max_transaction_bytes(self) -> int:
        """The largest value, with room for its keys and its envelope."""
        return self.max_value_bytes + _ENVELOPE_ROOM


def first_rules(genesis: Genesis) -> int:
    """The version of the rules for block 1."""
    return FIRST if genesis.rules is UNSET else genesis.rules


def max_payload_bytes(genesis: Genesis, rules: int) -> int:
    """The size of the largest payload for the engine, under that version of the rules."""
    return genesis.max_proposal_bytes if rules < BOUNDED else PAYLOAD_BYTES


def lane_mode(genesis: Genesis) -> str:
    """How batches travel. The mode in a genesis of version 1 was meant for its engine alone."""
    return "relay" if genesis.version == 1 and genesis.mode != "eager" else genesis.mode

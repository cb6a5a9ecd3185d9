"""The parts that an asynchronous extension protocol is assembled from."""

from dataclasses import dataclass
from enum import StrEnum

from bbext_chain.core.committee import Committee
from bbext_chain.core.slots import BinaryAgreement, ShortAgreement, ShortBroadcast
from bbext_chain.crypto.accumulator import Accumulator
from bbext_chain.extension.blocks import Encoded


class Mode(StrEnum):
    """Who is sent shards without asking. The modes differ in cost only."""

    EAGER = "eager"
    """The paper: the sender sends the value to all, and everyone gets shards as well."""
    WHOLE = "whole"
    """The sender sends the value to all; shards go only to those who ask."""
    SHARDS = "shards"
    """The sender sends shards only, and the others exchange them. Spares the sender's uplink."""
    RELAY = "relay"
    """n - t parties each get one shard and pass it on. The sender uploads the value just once."""


@dataclass(frozen=True, kw_only=True)
class Suite:
    """Accumulator, oracles, mode and size limit. All parties of an instance use the same."""

    accumulator: Accumulator
    broadcast: ShortBroadcast
    agreement: BinaryAgreement
    short_agreement: ShortAgreement
    mode: Mode
    max_value: int

    def encode(self, committee: Committee, value: bytes) -> Encoded:
        if len(value) > self.max_value:
            raise ValueError(f"a value is from 0 to {self.max_value} bytes, not {len(value)}")
        return Encoded(committee, self.accumulator, value)

"""What the application has said about the chain's parameters and about its own validators.

Its validators have no say in consensus. They are kept so that it hears only of voters that it
knows, with the delays that it expects: an update from height H signs at H + 2.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import msgspec

from bbext_comet import blocks, keys
from bbext_comet.genesis import CometGenesis
from bbext_comet.schema import Message, pb

Powers = dict[bytes, int]
"""By address, in CometBFT's order."""


class State(msgspec.Struct, frozen=True, dict=True):
    """After a block. `last` are the validators of that block, and the others of the next two."""

    encoded_params: bytes
    app_version: int
    first_app_hash: bytes
    last: Powers
    current: Powers
    following: Powers
    is_strict: bool = False
    """If not, all ML-DSA keys count as one validator, as they did in the chain's first blocks."""

    @classmethod
    def first(cls, genesis: CometGenesis, app_version: int, reply: Message, ours: Powers) -> Self:
        """From InitChain's reply. An application that names no validators hears of `ours`."""
        named = reply.validators or [founder.to_message() for founder in genesis.validators]
        powers = _updated({}, named, genesis.is_strict) or ours
        params, app_hash = genesis.params.SerializeToString(), reply.app_hash or genesis.app_hash
        state = cls(params, app_version, app_hash, {}, powers, powers, genesis.is_strict)
        given = reply.HasField("consensus_params")
        return state._with_params(reply.consensus_params) if given else state

    @cached_property
    def params(self) -> Message:
        return pb.Params.FromString(self.encoded_params)

    def after(self, reply: Message) -> Self:
        """From FinalizeBlock's reply."""
        updated = _updated(self.following, reply.validator_updates, self.is_strict)
        state = msgspec.structs.replace(
            self, last=self.current, current=self.following, following=updated or self.following
        )
        given = reply.HasField("consensus_param_updates")
        return state._with_params(reply.consensus_param_updates) if given else state

    def votes(self) -> list[dict[str, object]]:
        """All count as having signed. A certificate holds only the first n - t signatures, and an
        application would punish the validators that are merely the farthest away."""
        return [
            {"validator": {"address": address, "power": power}, "block_id_flag": blocks.SIGNED}
            for address, power in self.last.items()
        ]

    def proposer(self, ours: bytes, height: int) -> bytes:
        return ours if ours in self.current else list(self.current)[height % len(self.current)]

    def _with_params(self, changes: Message) -> Self:
        params = pb.Params.FromString(self.encoded_params)
        for field, group in changes.ListFields():
            getattr(params, field.name).CopyFrom(group)
        return msgspec.structs.replace(
            self, encoded_params=params.SerializeToString(), app_version=params.version.app
        )


def _updated(powers: Powers, updates: Sequence[Message], is_strict: bool) -> Powers:
    if not updates:
        return powers
    merged = dict(powers)
    for update in updates:
        key = update.pub_key if is_strict or not update.pub_key.mldsa65 else pb.Key()
        merged[keys.address_of(key)] = update.power
    ranked = sorted(merged.items(), key=lambda pair: (-pair[1], pair[0]))
    return {address: power for address, power in ranked if power > 0}

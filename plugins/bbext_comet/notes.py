"""What the bridge adds to each of the node's blocks. The block's certificate covers it."""

from collections.abc import Container
from typing import Literal, Self

import msgspec

from bbext_chain.ledger.execution import Halt
from bbext_comet.blocks import BlockId


class Choice(msgspec.Struct, array_like=True, frozen=True):
    """Bundles are named by their places in the node's block, and authors by their addresses."""

    taken: list[int] = []
    refused: list[int] = []
    """By ProcessProposal, which was shown each alone."""
    setbacks: dict[bytes, int] = {}
    """By author, the last height that left out one of its bundles. Its older ones are void."""
    served: list[bytes] = []
    """The authors that have had a bundle taken, the most recent last."""

    def among(self, authors: Container[bytes]) -> "Choice":
        """What the next block needs to know of these authors. Former validators are forgotten."""
        setbacks = {author: height for author, height in self.setbacks.items() if author in authors}
        return Choice(setbacks=setbacks, served=[a for a in self.served if a in authors])


class Plan(msgspec.Struct, array_like=True, frozen=True):
    """How CometBFT's block is made of the node's."""

    choice: Choice
    last_commit: dict[int, bytes]
    """By validator, its signature on the block before."""


class Note(msgspec.Struct, array_like=True, frozen=True):
    version: Literal[1]
    plan: Plan
    block_id: BlockId
    app_hash: bytes
    results_hash: bytes

    def encode(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @classmethod
    def decode(cls, data: bytes, height: int) -> Self:
        try:
            return msgspec.msgpack.decode(data, type=cls)
        except msgspec.DecodeError:
            raise Halt(f"block {height} was made by a newer program; upgrade this one") from None

"""A receipt proves, with genesis alone, that a transaction committed and with what result."""

from typing import Annotated, Literal, Self

from msgspec import Meta, field

from bbext_chain.crypto import merkle
from bbext_chain.ledger.block import InvalidBlock, Result, certified_header, result_leaf
from bbext_chain.ledger.documents import Document, Hex, Hex32, from_json, to_json
from bbext_chain.ledger.genesis import Genesis


class Receipt(Document, omit_defaults=True):
    """Bytes are in hex. `time` is the block's, in microseconds since 1970."""

    version: Literal[1, 2]
    id: Hex32
    code: Annotated[str, Meta(pattern=r"^[a-z0-9-]{1,64}\Z")]
    data: Hex
    height: int
    index: int
    time: int
    block_hash: Hex32
    header: Hex
    certificate: Hex
    proof: list[Hex32]
    changes: list[Hex] = field(default_factory=list)
    """The certified changes of validators between genesis and the block."""

    def __post_init__(self) -> None:
        if (self.version == 2) != bool(self.changes):
            raise ValueError("field `version`: it is 2 in a receipt with `changes`, and else 1")

    @classmethod
    def parse(cls, data: bytes) -> Self:
        return from_json(data, cls)

    def to_json(self) -> bytes:
        return to_json(self)

    def verify(self, genesis: Genesis) -> None:
        """Raise ValueError, naming what is wrong, unless every field is as the chain has it."""
        header = certified_header(
            genesis, bytes.fromhex(self.header), bytes.fromhex(self.certificate)
        )
        if (self.height, self.time, self.block_hash) != (
            header.height,
            header.time,
            header.hash.hex(),
        ):
            raise InvalidBlock("the height, time or block hash is not that of the signed header")
        leaf = result_leaf(bytes.fromhex(self.id), Result(self.code, bytes.fromhex(self.data)))
        proof = [bytes.fromhex(sibling) for sibling in self.proof]
        if not merkle.proves(
            header.results_root, leaf, self.index, header.transaction_count, proof
        ):
            raise InvalidBlock("the block does not hold this transaction with this result")

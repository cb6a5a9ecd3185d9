"""A receipt proves, with genesis alone, that a transaction committed and with what result."""

from hashlib import sha256
from typing import Annotated, BinaryIO, Literal, Self

from msgspec import Meta, field, structs

from bbext_chain.crypto import merkle
from bbext_chain.ledger import operations, record_proofs
from bbext_chain.ledger.block import OK, InvalidBlock, Result, result_leaf
from bbext_chain.ledger.documents import Document, Hex, Hex32, from_json, to_json
from bbext_chain.ledger.genesis import MIB, Genesis
from bbext_chain.ledger.record_proofs import Proved, RecordProof
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction
from bbext_chain.ledger.validators import ValidatorHistory, proved_header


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
    record: RecordProof | None = None
    envelope: Hex = ""
    """Either of these shows what was written."""

    def __post_init__(self) -> None:
        if (self.version == 2) != bool(self.changes or self.record or self.envelope):
            raise ValueError("field `version`: 2 goes with `changes`, `record` or `envelope` alone")
        if self.record and self.envelope:
            raise ValueError("a receipt has either `record` or `envelope`")

    @classmethod
    def parse(cls, data: bytes) -> Self:
        return from_json(data, cls)

    def to_json(self) -> bytes:
        return to_json(self)

    def verify(self, genesis: Genesis, known: ValidatorHistory | None = None) -> None:
        """Raise ValueError, naming what is wrong, unless every field is as the chain has it."""
        data, certificate = bytes.fromhex(self.header), bytes.fromhex(self.certificate)
        header = proved_header(genesis, self.changes, data, certificate, known)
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
        if (self.record or self.envelope) and (genesis.app, self.code) != ("kv", OK):
            raise InvalidBlock("only a transaction that the record store has applied has a record")
        if self.record:
            self.record.check(bytes.fromhex(self.data))
        committed = record_proofs.envelope_commitment(bytes.fromhex(self.envelope))
        if self.envelope and self.data not in ("", committed.hex()):
            raise InvalidBlock("the envelope is not that of this transaction")

    def verify_file(self, genesis: Genesis, file: BinaryIO) -> Proved:
        """As `verify`, and raise unless the transaction wrote exactly what `file` holds."""
        self.verify(genesis)
        if not (self.record or self.envelope):
            raise InvalidBlock('it names no record; make one with "bbext receipt ID KEY"')
        if self.record and self.record.form == "deleted":
            raise InvalidBlock("it is the receipt of a deletion, and proves no file")
        digest, start = sha256(), bytearray()
        while piece := file.read(MIB):
            digest.update(piece)
            if self.envelope and len(start) <= genesis.max_value_bytes:
                start += piece
        if self.record:
            proved = self.record.proved if digest.hexdigest() == self.record.sha256 else None
        else:
            envelope, transaction_id = bytes.fromhex(self.envelope), bytes.fromhex(self.id)
            proved = record_proofs.open_envelope(envelope, bytes(start), transaction_id)
        if proved is None:
            raise InvalidBlock("the file is not the one that the transaction wrote")
        return proved

    def with_record(self, genesis: Genesis, tx: Transaction, key: str | None = None) -> Self:
        """With the proof of what `tx` wrote to `key`, or by default of its only write.

        Under the first rules there is no default, since `verify` could not check that proof.
        """
        applied = (genesis.app, tx.kind, self.code) == ("kv", Kind.APPLICATION, OK)
        asked = operations.decode(tx.payload_view) if applied else operations.Operations()
        last = dict(asked.writes)
        if key is None and (len(last) != 1 or not self.data):
            return self
        if key is not None and key not in last:
            raise Rejected("not-found", f"transaction {self.id} has no record {key!r} to prove")
        if (value := operations.only_value(tx.payload_view, asked)) is not None:
            envelope = record_proofs.envelope_of(tx, value)
            return structs.replace(self, version=2, envelope=envelope.hex())
        if self.data:
            record = record_proofs.prove(tx.signer, asked.writes, key or next(iter(last)))
            return structs.replace(self, version=2, record=record)
        raise Rejected(
            "needs-upgrade",
            "one of many writes can be proved only if it was made after `bbext upgrade`; "
            "write the record again",
        )

"""What the client returns. Hashes, ids and keys are in hex; times are microseconds since 1970."""

from typing import Self

from msgspec import Struct

from bbext_chain.ledger.block import decode_certificate
from bbext_chain.ledger.documents import Hex, Hex32
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.validators import ValidatorHistory, proved_header
from bbext_chain.ledger.values import Form


class Block(Struct, frozen=True, omit_defaults=True):
    height: int
    hash: str
    previous: str
    time: int
    transaction_count: int
    size: int
    transactions_root: str
    results_root: str
    writes_hash: str
    signers: list[int]
    header: Hex
    certificate: Hex
    changes: tuple[Hex, ...] = ()
    """As in a receipt: the certified changes of validators between genesis and the block."""

    def certified(self, genesis: Genesis, known: ValidatorHistory | None = None) -> Self:
        """This block, or ValueError unless every field is as a quorum has signed it."""
        data, certificate = bytes.fromhex(self.header), bytes.fromhex(self.certificate)
        header = proved_header(genesis, self.changes, data, certificate, known)
        signed = {
            **header._asdict(),
            "hash": header.hash,
            "signers": list(decode_certificate(certificate)),
        }
        del signed["chain_id"], signed["successors"]
        for name, value in signed.items():
            if getattr(self, name) != (value.hex() if isinstance(value, bytes) else value):
                raise ValueError(f"the block's `{name}` is not that of its signed header")
        return self


class Result(Struct, frozen=True):
    """How one of a block's transactions ended."""

    id: Hex32
    code: str
    data: Hex


class Version(Struct, frozen=True):
    """One write to a key, by the transaction `id`. `serial` is its place in the whole chain.

    `form` is `value`, `deleted`, `document` or `hash`, and the last two have a `sha256`.
    """

    id: Hex32
    height: int
    size: int
    serial: int
    signer: Hex32 | None = None
    time: int | None = None
    form: Form = "value"
    sha256: Hex32 | None = None


class Record(Struct, frozen=True):
    """One record of an export. For the forms `document` and `hash`, `value` is None."""

    key: str
    value: bytes | None
    form: Form
    size: int
    sha256: str | None = None

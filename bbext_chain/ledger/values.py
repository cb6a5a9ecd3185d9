"""What a write can leave under a key: bytes, nothing, or a manifest that stands for a file.

A manifest is a type of its own in payloads and in the store, so no bytes can pass for one.
"""

from hashlib import sha256
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

ID_BYTES = 32

Digest = Annotated[bytes, Meta(min_length=32, max_length=32)]
Form = Literal["value", "deleted", "document", "hash"]


class Manifest(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """`chunks` are the ids of the transactions that hold the file, end to end.

    With none, only the hash is on the chain. The chain checks `size`, and readers check `sha256`.
    """

    sha256: Digest
    size: Annotated[int, Meta(ge=0)] = 0
    chunks: bytes = b""

    def __post_init__(self) -> None:
        if len(self.chunks) % ID_BYTES or bool(self.size) != bool(self.chunks):
            raise ValueError("a manifest has a size and whole ids of chunks, or neither")

    def undisclosed(self, key: str) -> str:
        return f"only the hash of {key!r} is on the chain: its SHA-256 is {self.sha256.hex()}"

    def chunk_ids(self) -> list[bytes]:
        return [self.chunks[at : at + ID_BYTES] for at in range(0, len(self.chunks), ID_BYTES)]


Value = bytes | Manifest | None
"""None is a deletion."""


def form_of(value: Value) -> Form:
    if isinstance(value, Manifest):
        return "document" if value.chunks else "hash"
    return "deleted" if value is None else "value"


def digest_of(value: Value) -> bytes:
    """The SHA-256 of the content. A deletion has zeros."""
    if isinstance(value, Manifest):
        return value.sha256
    return bytes(32) if value is None else sha256(value).digest()


def describe(value: Value) -> dict[str, Any]:
    """For JSON."""
    if isinstance(value, Manifest):
        return {"form": form_of(value), "size": value.size, "sha256": value.sha256.hex()}
    return {"form": form_of(value), "size": len(value or b"")}

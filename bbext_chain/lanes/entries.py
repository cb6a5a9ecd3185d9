"""What names a batch, and what an engine orders in its place.

A label names a batch by its author, its position in the author's lane and its commitment. An entry
is a label with proof that every honest party can get the batch. Either n - t parties have signed
that it is on their disks, so that an honest one can repair the rest; or it is so small that the
entry holds it, under its author's signature.

An entry names the content, so an author that puts two batches at one position gains nothing: the
first to be ordered takes the position. Nobody needs to remember what it has signed.
"""

from collections.abc import Iterable, Mapping
from typing import Annotated, NamedTuple

import msgspec
from blake3 import blake3
from msgspec import Meta

from bbext_chain.coding.erasure import MAX_SHARDS
from bbext_chain.core.committee import Committee, Context, PartyId
from bbext_chain.core.wire import UNDECODABLE
from bbext_chain.crypto import bitmap
from bbext_chain.crypto.signing import SIGNATURE_BYTES

INLINE_BYTES = 4096
PAYLOAD_BYTES = 256 * 1024
"""The room in a proposal, unless `room_for_every_lane` gives more."""

_MOST_PAYLOAD_BYTES = 1024 * 1024
"""A leader sends its proposal to everyone, and in the fallback each node holds everyone's."""
_ENTRY_FRAMING_BYTES = 128
"""More than an entry's label, bitmap and lengths."""
_SPARE_ENTRIES = 3
"""An executor's certificate has two signatures from each of a quorum, which takes less room."""

_MAGIC, _WITH_CERTIFICATE = b"BBE1", b"BBR1"
_Number = Annotated[int, Meta(ge=0, le=2**62)]


class Position(NamedTuple):
    """An author starts a new stream, with a higher number, whenever it loses track of its last."""

    stream: int
    batch: int

    def follows(self, last: "Position") -> bool:
        return self == (last.stream, last.batch + 1) or (self.batch == 0 and self > last)


START = Position(0, 0)
"""Where a lane stands before anything in it is ordered."""


class Label(msgspec.Struct, array_like=True, forbid_unknown_fields=True, frozen=True):
    """`height` is that of the author's last block when it made the batch."""

    author: Annotated[int, Meta(ge=0, lt=MAX_SHARDS)]
    stream: _Number
    batch: _Number
    height: _Number
    size: _Number
    commitment: Annotated[bytes, Meta(min_length=32, max_length=32)]

    @property
    def position(self) -> Position:
        return Position(self.stream, self.batch)


class Entry(msgspec.Struct, array_like=True, forbid_unknown_fields=True, frozen=True):
    """`signers` is a bitmap, and `signatures` are theirs in order."""

    label: Label
    signers: Annotated[bytes, Meta(max_length=MAX_SHARDS // 8)]
    signatures: Annotated[bytes, Meta(max_length=MAX_SHARDS * SIGNATURE_BYTES)]
    inline: Annotated[bytes, Meta(max_length=INLINE_BYTES)] | None = None


encode = msgspec.msgpack.Encoder().encode
_entries = msgspec.msgpack.Decoder(list[Entry])


def inline_commitment(batch: bytes) -> bytes:
    return blake3(batch).digest()


def sign(context: Context, label: Label, *, inline: bool = False) -> bytes:
    return context.keys.sign(context.name, _statement(label, inline))


def is_signed(
    context: Context, party: PartyId, label: Label, signature: bytes, *, inline: bool = False
) -> bool:
    return context.keys.verify(party, context.name, _statement(label, inline), signature)


def make_entry(
    context: Context, label: Label, signatures: Mapping[PartyId, bytes], inline: bytes | None = None
) -> Entry:
    joined = b"".join(signature for _, signature in sorted(signatures.items()))
    return Entry(label, bitmap.pack(context.committee.n, signatures), joined, inline)


def is_valid(context: Context, entry: Entry) -> bool:
    committee, label, inline = context.committee, entry.label, entry.inline
    signers = sorted(bitmap.unpack(committee.n, entry.signers) or ())
    if inline is None:
        proves = len(signers) == committee.quorum and label.batch > 0
    else:
        named = (len(inline), inline_commitment(inline)) == (label.size, label.commitment)
        proves = named and signers == [label.author]
    starts = range(0, len(entry.signatures), SIGNATURE_BYTES)
    signatures = [entry.signatures[start : start + SIGNATURE_BYTES] for start in starts]
    return (
        proves
        and label.author in committee.members
        and len(signatures) == len(signers)
        and all(
            is_signed(context, signer, label, signature, inline=inline is not None)
            for signer, signature in zip(signers, signatures, strict=True)
        )
    )


def room_for_every_lane(committee: Committee) -> int:
    """Return the bytes of a proposal that holds the largest entry of each lane.

    An entry grows with the quorum, so beyond 151 lanes they take turns. No lane waits for long, as
    the one that comes first rotates with the height.
    """
    proof = max(committee.quorum * SIGNATURE_BYTES, SIGNATURE_BYTES + INLINE_BYTES)
    needed = (committee.n + _SPARE_ENTRIES) * (_ENTRY_FRAMING_BYTES + proof)
    return min(max(needed, PAYLOAD_BYTES), _MOST_PAYLOAD_BYTES)


def pack_payload(entries: Iterable[Entry], room: int = PAYLOAD_BYTES) -> bytes:
    """As many of `entries` as fit. With none, it is empty, which engines take for idleness."""
    taken, room = [], room - len(_MAGIC) - 5
    for encoded in map(encode, entries):
        room -= len(encoded)
        if room < 0:
            break
        taken.append(msgspec.Raw(encoded))
    return _MAGIC + encode(taken) if taken else b""


def pack_with_certificate(
    certificate: bytes, entries: Iterable[Entry], room: int = PAYLOAD_BYTES
) -> bytes:
    """For a chain whose executor needs to agree on the last block's signers. It is never empty."""
    head = _WITH_CERTIFICATE + len(certificate).to_bytes(4) + certificate
    return head + pack_payload(entries, room - len(head))


def split_certificate(payload: bytes) -> tuple[bytes, bytes]:
    """The certificate, if there is one, and the rest of the payload."""
    if not payload.startswith(_WITH_CERTIFICATE):
        return b"", payload
    end = 8 + int.from_bytes(payload[4:8])
    return payload[8:end], payload[end:]


def holds_entries(payload: bytes) -> bool:
    """Whether it is of this format. In the first release, a payload was a bare batch."""
    return payload.startswith(_MAGIC)


def unpack_payload(payload: bytes, room: int = PAYLOAD_BYTES) -> list[Entry] | None:
    if not holds_entries(payload) or len(payload) > room:
        return None
    try:
        return _entries.decode(memoryview(payload)[len(_MAGIC) :])
    except UNDECODABLE:
        return None


def _statement(label: Label, inline: bool) -> bytes:
    return (b"inline" if inline else b"have") + encode(label)

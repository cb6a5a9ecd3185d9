"""What validators say to each other: one MessagePack array, `[tag, field, ...]`, in each frame."""

from typing import Annotated

import msgspec

from bbext_chain.core.wire import UNDECODABLE, Short
from bbext_chain.lanes.entries import Entry
from bbext_chain.ledger.validators import Change

REPLY_BLOCKS = 32
REPLY_TRANSACTIONS = 8192
FORWARD_TRANSACTIONS = 1024
"""These three bound the work that one frame can ask for. They are part of the peer protocol."""

Number = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class _Frame(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    pass


class Hello(_Frame, tag=0):
    """Opens a connection, and is sent again whenever `changes` or `epoch` has risen.

    `header` and `certificate` are those of the sender's last block, and empty before the first.
    `heard_at` is the highest height that the sender has heard the recipient enter, and `proof` is
    the signature from that `Entered`. The sender knows of `changes` changes of validators, and its
    own chain has passed `epoch` of them.
    """

    header: bytes
    certificate: bytes
    heard_at: Number
    proof: Short = b""
    changes: Number = 0
    epoch: Number = 0


class Committed(_Frame, tag=1):
    """The sender has committed the block at `height`.

    `received` and `committed` count the bytes from its peers and in its blocks since its start.
    """

    height: Number
    received: Number = 0
    committed: Number = 0


class Packet(_Frame, tag=2):
    """An engine's message. `serial` numbers the sender's packets of a height, to spot resends."""

    height: Number
    serial: Annotated[int, msgspec.Meta(ge=0, lt=2**32)]
    data: memoryview


class Vote(_Frame, tag=3):
    """The sender's signature on the block that it has made of this height's decision."""

    height: Number
    signature: Short


class Fetch(_Frame, tag=4):
    """Asks for certified blocks, from transaction `start` of the block at `height` on."""

    height: Number
    start: Number


class BlockPart(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    header: bytes
    certificate: bytes
    start: Number
    transactions: Annotated[list[bytes], msgspec.Meta(max_length=REPLY_TRANSACTIONS)]
    marks: bytes = b""


class Blocks(_Frame, tag=5):
    request: Fetch
    parts: Annotated[list[BlockPart], msgspec.Meta(max_length=REPLY_BLOCKS)]


# Tags 6 to 8 belong to version 1 of the peer protocol.


class Lane(_Frame, tag=9):
    """A message of the lanes, in the epoch after `epoch` changes of validators."""

    data: memoryview
    epoch: Number = 0


class Entered(_Frame, tag=10):
    """The sender's signature on taking part in this height. It comes before its first packet."""

    height: Number
    signature: Short


class Certified(_Frame, tag=11):
    """A certificate for the recipient's next block, which the sender does not have."""

    header: bytes
    certificate: bytes


class FetchCompact(_Frame, tag=12):
    """Asks for compact blocks from `height` on."""

    height: Number


class CompactBlock(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    """A block as the entries that it was made of. If it has a note, that follows in `header`."""

    header: bytes
    certificate: bytes
    entries: Annotated[list[Entry], msgspec.Meta(max_length=REPLY_TRANSACTIONS)]


class CompactBlocks(_Frame, tag=13):
    request: FetchCompact
    compact_blocks: Annotated[list[CompactBlock], msgspec.Meta(max_length=REPLY_BLOCKS)]


class Inquiry(_Frame, tag=14):
    """Asks for the changes of validators after the first `known`."""

    known: Number


class Changes(_Frame, tag=15):
    changes: list[Change]


class Forward(_Frame, tag=16):
    """Transactions for the recipient's mempool, from a node that has no lane."""

    serial: Number
    transactions: Annotated[list[bytes], msgspec.Meta(max_length=FORWARD_TRANSACTIONS)]


class ForwardAck(_Frame, tag=17):
    """That `Forward` frame is on the sender's disk."""

    serial: Number


Frame = (
    Hello
    | Committed
    | Packet
    | Vote
    | Fetch
    | Blocks
    | Lane
    | Entered
    | Certified
    | FetchCompact
    | CompactBlocks
    | Inquiry
    | Changes
    | Forward
    | ForwardAck
)

encode = msgspec.msgpack.Encoder().encode
_decoder: msgspec.msgpack.Decoder[Frame] = msgspec.msgpack.Decoder(Frame)


def decode(data: bytes) -> Frame | None:
    try:
        return _decoder.decode(data)
    except UNDECODABLE:
        return None

"""What validators say to each other: one MessagePack array, `[tag, field, ...]`, in each frame."""

from typing import Annotated

import msgspec

from bbext_chain.core.wire import UNDECODABLE, Short

REPLY_BLOCKS = 32
REPLY_TRANSACTIONS = 8192
MAX_STUB_BYTES = 8192

Number = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class _Frame(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    pass


class Hello(_Frame, tag=0):
    """Opens a connection: the author's last block (empty before the first), and the highest
    height at which it has heard the recipient vote."""

    header: bytes
    certificate: bytes
    heard_at: Number


class Committed(_Frame, tag=1):
    height: Number


class Packet(_Frame, tag=2):
    """An engine's message. `serial` numbers the author's packets of a height, to spot resends."""

    height: Number
    serial: Annotated[int, msgspec.Meta(ge=0, lt=2**32)]
    data: memoryview


class Vote(_Frame, tag=3):
    """The author's signature on the block that it has made of this height's decision."""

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


class Blocks(_Frame, tag=5):
    request: Fetch
    parts: Annotated[list[BlockPart], msgspec.Meta(max_length=REPLY_BLOCKS)]


class Handover(_Frame, tag=6):
    """A batch of transactions that the author has failed to get into a block."""

    batch: bytes


class Preview(_Frame, tag=7):
    """The batch that the author expects to propose next."""

    number: Number
    batch: memoryview


class Stub(_Frame, tag=8):
    """Stands for the `Packet` frame that is `head` followed by the batch of a preview."""

    height: Number
    preview: Number
    head: Annotated[bytes, msgspec.Meta(max_length=MAX_STUB_BYTES)]


Frame = Hello | Committed | Packet | Vote | Fetch | Blocks | Handover | Preview | Stub

encode = msgspec.msgpack.Encoder().encode
_decoder: msgspec.msgpack.Decoder[Frame] = msgspec.msgpack.Decoder(Frame)


def decode(data: bytes | bytearray) -> Frame | None:
    try:
        return _decoder.decode(data)
    except UNDECODABLE:
        return None

"""What two parties tell each other after the TLS handshake, and whether they may go on.

A greeting is `BBPV`, a length in 2 big-endian bytes, and a MessagePack map. A reader skips the keys
that it does not know, so a later release can add some. Version 1 had no negotiation: its greeting
is `BBP1` and the network's id.
"""

from typing import Annotated

import msgspec

from bbext_node.links.secure import SecureSocket
from bbext_node.links.transport_errors import Refusal

LOWEST_VERSION = 2
HIGHEST_VERSION = 2

_MAGIC = b"BBPV"
_MAGIC_OF_VERSION_1 = b"BBP1"
_LENGTH_BYTES = 2

_Count = Annotated[int, msgspec.Meta(ge=0, lt=2**32)]


class Greeting(msgspec.Struct, frozen=True, kw_only=True):
    lowest: _Count
    highest: _Count
    network: bytes
    rules: _Count
    process: bytes = b""
    """Random for each run of the program."""
    twin: bool = False
    """In a reply: the dialler's party is linked already, through another process."""
    keep: bool = False
    """In a reply: this connection is to be the link, since this party does not dial the other."""
    renews: bool = False
    """The sender can renew the link's keys without ending the link."""
    takes_bulk: bool = False
    """The sender can use a second connection, for large frames."""
    bulk: bool = False
    """This connection is that second one."""

    def encode(self) -> bytes:
        body = msgspec.msgpack.encode(self)
        return _MAGIC + len(body).to_bytes(_LENGTH_BYTES) + body

    def agree(self, theirs: "Greeting") -> int:
        """The highest version that both speak. Raises `Refusal`."""
        if theirs.network != self.network:
            raise Refusal("belongs to another chain; give both nodes the same genesis.json")
        version = min(self.highest, theirs.highest)
        if version < max(self.lowest, theirs.lowest):
            raise self._no_common_version(theirs.lowest, theirs.highest)
        return version

    async def receive(self, link: SecureSocket) -> "Greeting":
        """Read the peer's greeting. Raises `Refusal` or `OSError`."""
        magic = await link.receive_exactly(len(_MAGIC))
        if magic == _MAGIC_OF_VERSION_1:
            raise self._no_common_version(1, 1)
        if magic == _MAGIC:
            size = int.from_bytes(await link.receive_exactly(_LENGTH_BYTES))
            try:
                return msgspec.msgpack.decode(await link.receive_exactly(size), type=Greeting)
            except (msgspec.DecodeError, UnicodeError, RecursionError):
                pass
        raise Refusal("sent a greeting that cannot be read; check that this is its peer port")

    def _no_common_version(self, lowest: int, highest: int) -> Refusal:
        return Refusal(
            f"runs peer protocol {_span(lowest, highest)}, and this node runs "
            f"{_span(self.lowest, self.highest)}; "
            f"upgrade {'it' if highest < self.lowest else 'this node'}"
        )


def _span(lowest: int, highest: int) -> str:
    return str(lowest) if lowest == highest else f"{lowest} to {highest}"

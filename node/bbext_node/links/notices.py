"""Sends the changes of validators to a party that has missed so many that it cannot link.

Such a party knows none of the present TLS certificates or addresses. So the sender writes one byte
that starts no TLS handshake, and then speaks TLS without showing a TLS certificate. The receiver
says how many items it has, and is sent the rest, each behind its length in four big-endian bytes.
Anyone can be a sender, so each item must carry its own proof.
"""

import contextlib
import socket
import ssl
from pathlib import Path
from typing import Protocol

import trio

from bbext_node.address import Address
from bbext_node.links.dialling import connect
from bbext_node.links.secure import SecureSocket
from bbext_node.links.tls import pinned_context

MAX_ITEM_BYTES = 2 * 2**20
"""Room for one change to 256 validators, each with a card of up to 5 KB."""

_MARK = b"N"
_NUMBER_BYTES = 4
_HEARD_AT_ONCE = 4
"""Senders are anonymous, so this bounds the memory that strangers can hold, to 8 MiB."""
_TELLING_SECONDS = 10
"""As long as the receiver allows any handshake. The next connection goes on from there."""


class News(Protocol):
    """A list that only grows, of items that prove themselves."""

    def count(self) -> int: ...

    def item(self, number: int) -> bytes: ...

    def take(self, item: bytes) -> bool:
        """Verify and keep an item. Return whether it was valid and new."""


class Notices:
    def __init__(self, news: News, pem: Path) -> None:
        self._news = news
        self._pem = pem
        self._server = pinned_context(pem, (), server=True)
        self._server.verify_mode = ssl.CERT_NONE
        self._hearing = 0

    async def tell(self, certificate: bytes, address: Address, attempt: int) -> None:
        """Send the holder of that TLS certificate the items that it lacks. Failures are ignored."""
        if not self._news.count():
            return
        with contextlib.suppress(OSError, UnicodeError), trio.move_on_after(_TELLING_SECONDS):
            context = pinned_context(self._pem, [certificate], server=False)
            tcp = await connect(address, attempt)
            with tcp.socket:
                await tcp.socket.send(_MARK)
                link = SecureSocket(tcp, context, server=False)
                if await link.handshake() == certificate:
                    known = int.from_bytes(await link.receive_exactly(_NUMBER_BYTES))
                    for item in map(self._news.item, range(known, self._news.count())):
                        await link.send(len(item).to_bytes(_NUMBER_BYTES) + item)

    async def hear(self, tcp: trio.SocketStream) -> bool:
        """Receive news if the caller has come for that, and return whether it has.

        Raises `OSError` if the connection fails before its first byte.
        """
        if await tcp.socket.recv(1, socket.MSG_PEEK) != _MARK:
            return False
        if self._hearing < _HEARD_AT_ONCE:
            self._hearing += 1
            try:
                await tcp.socket.recv(1)
                with contextlib.suppress(OSError):
                    await self._read(SecureSocket(tcp, self._server, server=True))
            finally:
                self._hearing -= 1
        return True

    async def _read(self, link: SecureSocket) -> None:
        await link.handshake()
        await link.send(self._news.count().to_bytes(_NUMBER_BYTES))
        while (size := int.from_bytes(await link.receive_exactly(_NUMBER_BYTES))) <= MAX_ITEM_BYTES:
            if not self._news.take(await link.receive_exactly(size)):
                return

"""News for a party that has slept so long that it knows nobody's certificate or address.

The teller sends one byte that starts no TLS handshake, and then speaks TLS without showing a
certificate. The hearer says how many items it has, and is sent the rest, each behind its length in
four big-endian bytes. Anyone can be a teller, so each item must carry its own proof.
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

_MARK = b"N"
_NUMBER_BYTES = 4
_HEARD_AT_ONCE = 4
_TELLING_SECONDS = 10


class News(Protocol):
    def count(self) -> int: ...

    def item(self, number: int) -> bytes: ...

    def take(self, item: bytes) -> bool:
        """Whether the item was true and new."""


class Notices:
    def __init__(self, news: News, pem: Path) -> None:
        self._news = news
        self._pem = pem
        self._server = pinned_context(pem, (), server=True)
        self._server.verify_mode = ssl.CERT_NONE
        self._hearing = 0

    async def tell(self, certificate: bytes, address: Address, attempt: int) -> None:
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
        """False if the caller is no teller. Raises `OSError` if it cannot be told."""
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

"""Whom a client trusts over TLS, and what it shows a node to be let in."""

import ssl
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from bbext_chain.crypto.signing import SigningKey
from bbext_client.errors import ClientError
from bbext_client.home import read_key


def pinning(certificates: Iterable[bytes]) -> ssl.SSLContext:
    """A pinned certificate names its holder wherever that has moved."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    # Without this, a certificate hides any other that has the same subject.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    for certificate in certificates:
        # One validator's unreadable certificate must not cut a client off from the others.
        with suppress(ssl.SSLError, ValueError):
            context.load_verify_locations(cadata=certificate)
    return context


class Credentials:
    """TLS trusts the `authority` if there is one, and else the `pinned` certificates."""

    def __init__(
        self, chain_id: bytes, token: str | None, key_file: Path, authority: ssl.SSLContext | None
    ) -> None:
        self.chain_id = chain_id
        self.token = token
        self.key_file = key_file
        self.has_authority = authority is not None
        self.tls = authority or pinning(())
        self.pinned: frozenset[bytes] = frozenset()
        self._shown_at: dict[bytes, str] = {}

    @cached_property
    def key(self) -> SigningKey:
        try:
            return read_key(self.key_file)
        except ValueError as error:
            raise ClientError(str(error)) from None

    def pin(self, certificates: Iterable[bytes]) -> None:
        pinned = frozenset(certificates)
        self._shown_at.clear()
        if not self.has_authority and pinned != self.pinned:
            self.pinned, self.tls = pinned, pinning(pinned)

    def accepts(self, certificate: bytes) -> bool:
        return certificate in self.pinned or self.tls.verify_mode == ssl.CERT_NONE

    def first_shown_at(self, certificate: bytes | None, location: str) -> str:
        """A validator that answered at its peers' URLs too would count as several witnesses."""
        if certificate not in self.pinned:
            return location
        return self._shown_at.setdefault(certificate, location)

    def for_strangers(self) -> "Credentials":
        """For any certificate. Its holder gets no token, and only a proof that names itself."""
        wary = Credentials(self.chain_id, None, self.key_file, None)
        wary.tls.verify_mode = ssl.CERT_NONE
        return wary

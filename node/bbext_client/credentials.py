"""Whom a client trusts over TLS, and what it shows a node to be let in."""

import ssl
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from bbext_chain.crypto.signing import SigningKey
from bbext_client.errors import ClientError
from bbext_client.home import read_key


def pinning(*certificates: bytes) -> ssl.SSLContext:
    """A pinned certificate names its holder wherever that has moved."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.load_verify_locations(cadata=b"".join(certificates))
    return context


@dataclass
class Credentials:
    """`pinned` are the validators' certificates. It is empty if `tls` trusts a CA instead."""

    chain_id: bytes
    tls: ssl.SSLContext
    pinned: frozenset[bytes]
    token: str | None
    key_file: Path

    @cached_property
    def key(self) -> SigningKey:
        try:
            return read_key(self.key_file)
        except ValueError as error:
            raise ClientError(str(error)) from None

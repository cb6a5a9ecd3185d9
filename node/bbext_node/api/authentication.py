"""Who may ask: the holder of this node's token, or of a key that the chain lets read."""

import base64
import hmac
import os
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import trio
from starlette.datastructures import Headers

from bbext_chain.ledger.rights import may_read
from bbext_chain.ledger.transaction import Rejected
from bbext_client.login import CHALLENGE_BYTES, PROOF_HEADER, Proof
from bbext_node.address import is_loopback
from bbext_node.api.http.listener import ApiListener
from bbext_node.chain.chain import Chain

PROOF_SECONDS = 600

_REMEMBERED_PROOFS = 1024
_MAX_PROOF_LENGTH = 1024
_TIME_BYTES = 8


class Caller(NamedTuple):
    """What let a request in. A node without a token asks for neither."""

    token: str | None = None
    key: bytes | None = None
    until: float = float("inf")
    """When the key's proof expires, on trio's clock."""


class Authentication:
    """A plugin's listener is a `side` door, whose clients know nothing of the chain's keys."""

    def __init__(
        self,
        chain: Chain,
        api_listener: ApiListener | None,
        loopback_only: bool,
        *,
        side: bool = False,
    ) -> None:
        self._chain = chain
        self._api_listener = api_listener
        self._loopback_only = loopback_only
        self._side = side
        self._secret = os.urandom(32)
        self._opened_at = trio.current_time()
        self._verified = lru_cache(_REMEMBERED_PROOFS)(self._verify)

    @property
    def token(self) -> str | None:
        return self._api_listener.token if self._api_listener else None

    def challenge(self) -> str:
        return self._seal(int(trio.current_time() - self._opened_at).to_bytes(_TIME_BYTES)).hex()

    def admit(self, headers: Headers, *, public: bool) -> Caller:
        """Raises `Rejected`, with what to do about it."""
        if self.token is None:
            if self._loopback_only:
                _require_local_name(headers.get("host", "localhost"))
            return Caller()
        if public:
            return Caller()
        if hmac.compare_digest(self._offered_token(headers), self.token.encode()):
            return Caller(token=self.token)
        if self._side or (proof := headers.get(PROOF_HEADER)) is None:
            other = "" if self._side else ", or the proof of a key that may read"
            message = f"this node needs its API token as a Bearer token{other}"
            raise Rejected("unauthorized", message)
        caller = self._verified(proof[:_MAX_PROOF_LENGTH])
        if trio.current_time() >= caller.until:
            raise _stale()
        if caller.key and not self.still_admits(caller):
            key = caller.key.hex()
            raise Rejected(
                "no-access",
                f'this key has no access; an admin lets it write with "bbext grant {key}", '
                "or only read by adding --read-only",
            )
        return caller

    def still_admits(self, caller: Caller) -> bool:
        """False once the caller's token has been replaced, or its key revoked."""
        if caller.key is None:
            return caller.token in (None, self.token)
        chain = self._chain
        return (
            may_read(chain.genesis, chain.store, caller.key)
            or caller.key in chain.epochs.history.newest.keys
            or (self._api_listener is not None and caller.key == self._api_listener.own_key)
        )

    def _offered_token(self, headers: Headers) -> bytes:
        scheme, _, given = headers.get("authorization", "").partition(" ")
        if self._side and scheme.lower() == "basic":
            # Other people's clients can often send nothing but a URL's password.
            with suppress(ValueError):
                return base64.b64decode(given).partition(b":")[2]
        return given.lstrip(" ").encode() if scheme.lower() == "bearer" else b""

    def _seal(self, issued: bytes) -> bytes:
        return (issued + hmac.digest(self._secret, issued, "sha256"))[:CHALLENGE_BYTES]

    def _verify(self, header: str) -> Caller:
        try:
            proof = Proof.decode(header)
        except ValueError:
            message = f"{PROOF_HEADER} holds a key, a challenge and a signature in hex, then names"
            raise Rejected("unauthorized", message) from None
        issued = proof.challenge[:_TIME_BYTES]
        if not hmac.compare_digest(proof.challenge, self._seal(issued)):
            raise _stale()
        if not (self._api_listener and self._api_listener.names.intersection(proof.names)):
            raise Rejected(
                "bad-host",
                f"this node is not known as {proof.names[-1] if proof.names else 'nothing'}; "
                "to take keys through a proxy or without TLS, it needs its URL in `api.urls`",
            )
        if not proof.is_signed(self._chain.genesis.chain_id):
            message = "the proof is not signed by its key for this chain; check genesis.json"
            raise Rejected("wrong-chain", message)
        until = self._opened_at + int.from_bytes(issued) + PROOF_SECONDS
        return Caller(key=proof.key, until=until)


def _stale() -> Rejected:
    return Rejected("unauthorized", "the proof's challenge is old or another node's; sign this one")


def _require_local_name(host: str) -> None:
    """Otherwise a web page could read the chain by pointing its own name at 127.0.0.1."""
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    if not is_loopback(name):
        raise Rejected(
            "bad-host",
            "without a token, this node answers only as localhost; "
            "a proxy must send that as Host, or the node needs `api.token_file`",
        )

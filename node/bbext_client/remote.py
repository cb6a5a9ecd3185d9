"""One node's HTTP API. A reply is bounded in size and checked in shape, and proves nothing yet."""

import re
import ssl
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import anyio
import httpx
import msgspec

from bbext_client.connections import Connections
from bbext_client.credentials import Credentials, pinning
from bbext_client.error_classes import behind, failure_of, is_page, token_hint, why_unconnected
from bbext_client.errors import CLOSED, ClientError, Refused
from bbext_client.login import (
    CHALLENGE_BYTES,
    CHALLENGE_HEADER,
    PROOF_HEADER,
    Proof,
    certificate_name,
)
from bbext_client.route import Route, without_login
from bbext_client.transport_errors import Down, TransportError, Untrusted, quoted

T = TypeVar("T")

_CONNECT_SECONDS = 10
_PROBE_SECONDS = 2
_GRANT_SECONDS = 0.3
_PIECE_BYTES = 64 * 1024
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32
_UNCONNECTED = (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError, UnicodeError)
_BROKEN = (httpx.HTTPError, httpx.InvalidURL, OSError)


class Body:
    """A reply's body as the node sent it, although a proxy may have compressed it unasked."""

    def __init__(self, name: str, reply: httpx.Response) -> None:
        self._name = name
        self._reply = reply
        self._chunks = reply.aiter_raw()
        self._coding = reply.headers.get("content-encoding", "").lower() or "identity"
        self._inflater = zlib.decompressobj(_GZIP_OR_ZLIB)

    async def read_some(self) -> bytes:
        """The next piece, which is empty at the end."""
        if self._coding == "identity":
            return await self._next_chunk()
        inflater = self._inflater
        try:
            # httpx would inflate a chunk whole, to any size.
            piece = inflater.decompress(inflater.unconsumed_tail, _PIECE_BYTES)
            while not piece and (chunk := await self._next_chunk()) and not inflater.eof:
                piece = inflater.decompress(chunk, _PIECE_BYTES)
            if piece or (inflater.eof and not chunk and not inflater.unused_data):
                return piece
        except zlib.error:
            pass
        raise TransportError(
            f"{self._name} sent a reply in the encoding {quoted(self._coding)!r} that cannot be "
            "read; turn off compression in its proxy"
        )

    async def aclose(self) -> None:
        with anyio.CancelScope(shield=True):
            await self._reply.aclose()
        # A reply and its stream refer to each other, which would keep the request's body in memory.
        self._reply.stream = httpx.ByteStream(b"")

    async def _next_chunk(self) -> bytes:
        try:
            return await anext(self._chunks, b"")
        except _BROKEN:
            raise Down(f"{self._name} broke off its reply") from None


class _Login(NamedTuple):
    """A proof, and the only pinned certificate whose holder may be shown it."""

    proof: str
    pin: bytes | None


class Remote:
    def __init__(self, route: Route, credentials: Credentials, limit: int) -> None:
        self.route = route
        self.name = route.name
        self.credentials = credentials
        self._limit = limit
        self._scheme_in_doubt = route.url.scheme == "http"
        self._is_closed = False
        self._login: _Login | None = None
        self._pools: dict[bytes | ssl.SSLContext, httpx.AsyncClient] = {}

    def _pool(self, pin: bytes | None) -> httpx.AsyncClient:
        """When the trusted certificates change, no connection from before is used again."""
        if self._is_closed:
            raise ClientError(CLOSED)
        trusted = pin or self.credentials.tls
        if trusted not in self._pools:
            self._pools[trusted] = self._new_pool(pinning([pin]) if pin else self.credentials.tls)
        return self._pools[trusted]

    def _new_pool(self, tls: ssl.SSLContext) -> httpx.AsyncClient:
        headers = {"Accept-Encoding": "identity"}
        if self.credentials.token and self.route.may_carry_token:
            headers["Authorization"] = f"Bearer {self.credentials.token}"
        new = partial(httpx.AsyncHTTPTransport, verify=tls, proxy=self.route.proxy, trust_env=False)
        try:
            return httpx.AsyncClient(
                base_url=self.route.url,
                headers=headers,
                transport=Connections(new),
                trust_env=False,
                timeout=httpx.Timeout(None, connect=_CONNECT_SECONDS),
            )
        except (ValueError, ImportError, httpx.InvalidURL) as error:
            # The error's own text may quote a password.
            proxy = quoted(without_login(self.route.proxy or ""))
            cause = (
                "needs the package socksio" if isinstance(error, ImportError) else "is malformed"
            )
            raise ClientError(
                f"the proxy in the environment cannot be used: {proxy} {cause}"
            ) from None

    async def aclose(self) -> None:
        self._is_closed = True
        for pool in [*self._pools.values()]:
            await pool.aclose()

    async def open(self, path: str, body: bytes | None = None, /, **query: Any) -> Body:
        """The body of a successful reply, still to be read. The caller closes it."""
        query = {name: value for name, value in query.items() if value is not None}
        may_log_in, may_wait = True, body is None
        while True:
            reply = await self._send(path, body, query)
            certificate, here = _certificate_of(reply), self.route.location
            if (first := self.credentials.first_shown_at(certificate, here)) != here:
                await Body(self.name, reply).aclose()
                raise TransportError(f"{self.name} is the validator that answers at {first} too")
            if reply.is_success and not is_page(reply):
                return Body(self.name, reply)
            failure = failure_of(self.route, path, reply, await self._read(Body(self.name, reply)))
            if may_log_in and (challenge := _challenge_in(reply)):
                self._login, may_log_in = self._log_in(challenge, certificate), False
            elif may_wait and self._login and getattr(failure, "code", "") == "no-access":
                # The grant may be in a block that this node is about to commit.
                may_wait = False
                await anyio.sleep(_GRANT_SECONDS)
            else:
                raise failure

    async def fetch(self, path: str, body: bytes | None = None, /, **query: Any) -> bytes:
        return await self._read(await self.open(path, body, **query))

    async def json(self, kind: type[T], path: str, body: bytes | None = None, /, **query: Any) -> T:
        return self.decode(kind, await self.fetch(path, body, **query))

    def decode(self, kind: type[T], data: bytes) -> T:
        try:
            return msgspec.json.decode(data, type=kind)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise TransportError(
                f"{self.name} sent a malformed reply: {quoted(str(error))}"
            ) from None

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Blame the node for a ValueError: what it sent does not check out."""
        try:
            yield
        except ValueError as error:
            raise TransportError(f"{self.name} sent a false answer: {error}") from None

    def _log_in(self, challenge: bytes, certificate: bytes | None) -> _Login:
        credentials = self.credentials
        if not credentials.key_file.exists():
            raise Refused(
                "unauthorized",
                f'{self.name} needs a key: make one with "bbext keygen {credentials.key_file}" '
                f"and have an admin grant it. Or it needs its API token; {token_hint(self.route)}",
            )
        names = [certificate_name(certificate)] if certificate else []
        pin = None if credentials.has_authority else certificate
        if pin is None:
            # With pins, any validator could answer at this URL, so the URL would name nobody.
            names.append(self.route.location)
        elif not credentials.accepts(pin):
            raise TransportError(
                f"{self.name} shows a TLS certificate that is not a validator's own"
            )
        proof = Proof.sign(credentials.key, credentials.chain_id, challenge, names)
        return _Login(proof.encode(), pin)

    async def _send(self, path: str, body: bytes | None, query: dict[str, Any]) -> httpx.Response:
        if self._login and self._login.pin and not self.credentials.accepts(self._login.pin):
            self._login = None
        method, login = "GET" if body is None else "POST", self._login
        http = self._pool(login.pin if login else None)
        headers = {PROOF_HEADER: login.proof} if login else None
        try:
            request = http.build_request(method, path, params=query, content=body, headers=headers)
        except (httpx.InvalidURL, UnicodeError):
            raise ClientError("the key or path is too long, or is not UTF-8 text") from None
        try:
            reply = await http.send(request, stream=True)
        except _UNCONNECTED as error:
            untrusted = behind(error, ssl.SSLCertVerificationError) is not None
            if untrusted and login and login.pin:
                # Another certificate answers here now. Its holder gets a proof of its own.
                self._login = None
                return await self._send(path, body, query)
            kind = Untrusted if untrusted and not self.credentials.has_authority else Down
            raise kind(why_unconnected(self.route, error), reached=False) from None
        except _BROKEN:
            pass
        else:
            self._scheme_in_doubt = False
            return reply
        if self._scheme_in_doubt and await self._speaks_tls():
            message = f"{self.name} speaks TLS; its URL must begin with https://"
            raise Down(message, reached=False)
        self._scheme_in_doubt = False
        raise Down(f"{self.name} broke off its reply, or does not speak HTTP")

    async def _speaks_tls(self) -> bool:
        """A TLS server hangs up on plain HTTP without a word, so only a handshake can tell."""
        url = self.route.url
        health = httpx.URL(scheme="https", host=url.host, port=url.port or 80, path="/healthz")
        with anyio.move_on_after(_PROBE_SECONDS):
            try:
                reply = await self._pool(None).send(httpx.Request("HEAD", health), stream=True)
            except _BROKEN as error:
                return behind(error, ssl.SSLCertVerificationError) is not None
            await Body(self.name, reply).aclose()
            return True
        return False

    async def _read(self, body: Body) -> bytes:
        whole = bytearray()
        try:
            while piece := await body.read_some():
                # Past the limit, reading stops and the connection closes.
                whole += piece
                if len(whole) > self._limit:
                    raise TransportError(f"{self.name} sent a reply of over {self._limit} bytes")
        finally:
            await body.aclose()
        return bytes(whole)


def _challenge_in(reply: httpx.Response) -> bytes | None:
    text = reply.headers.get(CHALLENGE_HEADER, "")
    if reply.status_code == 401 and re.fullmatch(f"[0-9a-f]{{{2 * CHALLENGE_BYTES}}}", text):
        return bytes.fromhex(text)
    return None


def _certificate_of(reply: httpx.Response) -> bytes | None:
    """That of the server at the URL. Over plain HTTP, the only TLS could be a proxy's."""
    if reply.url.scheme != "https":
        return None
    certificate: bytes = (
        reply.extensions["network_stream"].get_extra_info("ssl_object").getpeercert(True)
    )
    return certificate

"""One node's HTTP API. A reply is bounded in size and checked in shape, and proves nothing yet."""

import ipaddress
import ssl
from collections.abc import Iterator
from contextlib import aclosing, contextmanager
from functools import cached_property
from typing import Annotated, Any, TypeVar

import httpx
import msgspec

from bbext_client.errors import ClientError, Refused

T = TypeVar("T")

_CONNECT_SECONDS = 10
_MAX_MESSAGE = 300
_MAX_RETRY_SECONDS = 30


class Trouble(Exception):
    """A node gave no usable answer. The message names the node."""


class Down(Trouble):
    """The connection failed. If not `reached`, the node saw nothing of the request."""

    def __init__(self, message: str, *, reached: bool = True) -> None:
        super().__init__(message)
        self.reached = reached


class Busy(Trouble):
    def __init__(self, message: str, seconds: float) -> None:
        super().__init__(message)
        self.seconds = seconds


class _Error(msgspec.Struct):
    code: Annotated[str, msgspec.Meta(pattern=r"^[a-z0-9-]{1,64}\Z")]
    message: str


class _ErrorReply(msgspec.Struct):
    error: _Error


def parse_url(text: str) -> httpx.URL:
    try:
        url = httpx.URL(text.strip())
        if url.scheme in ("http", "https") and url.host and 0 < (url.port or 1) < 2**16:
            return url
    except (httpx.InvalidURL, ValueError):
        pass
    raise ValueError(f"{text!r} is not a URL like http://127.0.0.1:7701")


def is_local(url: httpx.URL) -> bool:
    try:
        return ipaddress.ip_address(url.host).is_loopback
    except ValueError:
        return url.host == "localhost"


class Remote:
    def __init__(
        self, index: int | None, url: httpx.URL, tls: ssl.SSLContext, token: str | None, limit: int
    ) -> None:
        self._who = "the node" if index is None else f"node {index}"
        self._address = url.netloc.decode()
        self.name = f"{self._who} at {self._address}"
        self._url = url
        self._tls = tls
        self._token = token
        self._limit = limit

    @cached_property
    def _http(self) -> httpx.AsyncClient:
        headers = {"Accept-Encoding": "identity"}
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        try:
            return httpx.AsyncClient(
                base_url=self._url,
                headers=headers,
                verify=self._tls,
                trust_env=not is_local(self._url),
                timeout=httpx.Timeout(None, connect=_CONNECT_SECONDS),
            )
        except (ValueError, ImportError, httpx.InvalidURL) as error:
            raise ClientError(f"the proxy in the environment cannot be used: {error}") from None

    async def aclose(self) -> None:
        if "_http" in vars(self):
            await self._http.aclose()

    async def open(self, path: str, body: bytes | None = None, /, **query: Any) -> httpx.Response:
        """A successful reply whose body is still to be read. The caller closes it."""
        method = "GET" if body is None else "POST"
        query = {name: value for name, value in query.items() if value is not None}
        try:
            request = self._http.build_request(method, path, params=query, content=body)
        except (httpx.InvalidURL, UnicodeError):
            raise ClientError("the key or path is too long, or is not UTF-8 text") from None
        with self.connection_errors():
            reply = await self._http.send(request, stream=True)
        if reply.is_success:
            return reply
        raise self._failure(reply, await self._read(reply))

    async def fetch(self, path: str, body: bytes | None = None, /, **query: Any) -> bytes:
        return await self._read(await self.open(path, body, **query))

    async def json(self, kind: type[T], path: str, body: bytes | None = None, /, **query: Any) -> T:
        return self.decode(kind, await self.fetch(path, body, **query))

    def decode(self, kind: type[T], data: bytes) -> T:
        try:
            return msgspec.json.decode(data, type=kind)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise Trouble(f"{self.name} sent a malformed reply: {_quoted(str(error))}") from None

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Blame the node for a ValueError: what it sent does not check out."""
        try:
            yield
        except ValueError as error:
            raise Trouble(f"{self.name} sent a false answer: {error}") from None

    @contextmanager
    def connection_errors(self) -> Iterator[None]:
        try:
            yield
        except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError) as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                message = (
                    f"{self.name} has a TLS certificate that is not trusted; "
                    "check genesis.json, and `ca_file` in client.toml"
                )
            elif "SSL" in str(error):
                message = f"{self.name} does not speak TLS; check its URL"
            else:
                command = "bbext devnet" if is_local(self._url) else "bbext node"
                message = (
                    f'{self._who} is not reachable at {self._address}; start it with "{command}"'
                )
            raise Down(message, reached=False) from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError):
            raise Down(f"{self.name} broke off its reply, or does not speak HTTP") from None

    async def _read(self, reply: httpx.Response) -> bytes:
        body = bytearray()
        with self.connection_errors():
            async with aclosing(reply):
                async for chunk in reply.aiter_raw():
                    # Past the limit, reading stops and the connection closes.
                    body += chunk
                    if len(body) > self._limit:
                        raise Trouble(f"{self.name} sent a reply of over {self._limit} bytes")
        return bytes(body)

    def _failure(self, reply: httpx.Response, body: bytes) -> Exception:
        status = reply.status_code
        if status == 429:
            after = reply.headers.get("retry-after", "")
            seconds = float(after) if after.isascii() and after.isdecimal() else 1
            return Busy(f"{self.name} is busy", min(seconds, _MAX_RETRY_SECONDS))
        if status >= 500 or status == 408:
            return Down(f"{self.name} cannot answer now (HTTP {status}); see its log")
        if status == 401:
            message = f"{self.name} needs its API token; check `token_file` in client.toml"
            return Refused("unauthorized", message)
        try:
            error = self.decode(_ErrorReply, body).error
        except Trouble:
            return Trouble(f"{self.name} answers HTTP {status} unlike a bbext node; check its URL")
        return Refused(error.code, _quoted(error.message))


def _quoted(text: str) -> str:
    """A node's words, cut short and safe to print."""
    return "".join(c if c.isprintable() else "?" for c in text[:_MAX_MESSAGE])

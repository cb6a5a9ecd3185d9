"""Naming why an exchange failed: the network, TLS, a proxy, or the node itself."""

import os
import re
import socket
import ssl
from typing import Annotated, TypeVar

import httpx
import msgspec

from bbext_client.errors import Refused
from bbext_client.login import PROOF_HEADER
from bbext_client.old_nodes import missing_route
from bbext_client.route import Route, is_local, without_login
from bbext_client.transport_errors import Barred, Busy, Down, NotServing, TransportError, quoted

E = TypeVar("E", bound=BaseException)

_MAX_RETRY_SECONDS = 30
_NO_ROUTE = "there is no such route"
"""Every release says so, under the code that it also has for an absent key or block."""
_WRONG_HOST = "is for another host; check its URL"
_BY_VERIFY_CODE = {
    9: "is not yet valid; check this machine's clock",
    10: "has expired; its operator must renew it, unless this machine's clock is wrong",
    62: _WRONG_HOST,
    64: _WRONG_HOST,
    **dict.fromkeys(
        (2, 18, 19, 20, 21),
        "is not trusted (unknown issuer); check genesis.json, and `ca_file` in client.toml",
    ),
}
"""By OpenSSL's `X509_V_ERR` numbers."""
_NOT_TLS = {
    "WRONG_VERSION_NUMBER",
    "RECORD_LAYER_FAILURE",
    "UNKNOWN_PROTOCOL",
    "PACKET_LENGTH_TOO_LONG",
}


class _Error(msgspec.Struct):
    code: Annotated[str, msgspec.Meta(pattern=r"^[a-z0-9-]{1,64}\Z")]
    message: str


class _ErrorReply(msgspec.Struct):
    error: _Error


def behind(error: BaseException, kind: type[E]) -> E | None:
    """The deepest `kind` of error among those that the HTTP stack has wrapped into `error`."""
    found, chain = None, [error]
    for link in chain:
        found = link if isinstance(link, kind) else found
        inner = (link.__cause__, *link.args, *getattr(link, "exceptions", ()))
        chain += [e for e in inner if isinstance(e, BaseException) and e not in chain]
    return found


def why_unconnected(route: Route, error: Exception) -> str:
    """Why no request could be sent."""
    if unverified := behind(error, ssl.SSLCertVerificationError):
        other = f"is not trusted: {quoted(unverified.verify_message)}"
        fault = _BY_VERIFY_CODE.get(unverified.verify_code, other)
        return f"{route.name} has a TLS certificate that {fault}"
    if tls := behind(error, ssl.SSLError):
        reason = getattr(tls, "reason", None) or "closed"
        if reason in _NOT_TLS:
            return f"{route.name} does not speak TLS; its URL may need to begin with http://"
        return f"{route.name} broke off the TLS handshake: {reason.lower().replace('_', ' ')}"
    cause = _network_fault(error)
    if route.proxy:
        return (
            f"{route.name} is not reachable through the proxy {quoted(without_login(route.proxy))}"
            f": {cause}; check {route.url.scheme.upper()}_PROXY, ALL_PROXY and NO_PROXY"
        )
    if behind(error, ConnectionRefusedError):
        command = "bbext devnet" if is_local(route.url) else "bbext node"
        return f'{route.who} is not reachable at {route.address}; start it with "{command}"'
    return (
        f"{route.who} is not reachable at {route.address}: {cause}; check its URL and the network"
    )


def _network_fault(error: Exception) -> str:
    if isinstance(error, httpx.ProxyError):
        return f"it answers {quoted(str(error))}"
    if isinstance(error, httpx.ConnectTimeout):
        return "the connection timed out"
    if lookup := behind(error, socket.gaierror):
        return f"the host name does not resolve in DNS ({lookup.strerror})"
    if isinstance(error, UnicodeError):
        return "the host name is not one that DNS allows"
    if (system := behind(error, OSError)) and system.errno:
        # asyncio puts its own words in place of the system's, except on Windows.
        return str(system if hasattr(system, "winerror") else os.strerror(system.errno)).lower()
    return "the connection was closed at once"


def is_page(reply: httpx.Response) -> bool:
    """No route that a client asks answers in HTML."""
    media_type: str = reply.headers.get("content-type", "")
    return media_type.lower().startswith("text/html")


def failure_of(
    route: Route, path: str, reply: httpx.Response, body: bytes
) -> Refused | TransportError:
    """What a reply means that is not the answer asked for."""
    status = reply.status_code
    if status == 429:
        after = reply.headers.get("retry-after", "")
        seconds = float(after) if after.isascii() and after.isdecimal() else 1
        return Busy(f"{route.name} is busy", min(seconds, _MAX_RETRY_SECONDS))
    try:
        error = msgspec.json.decode(body, type=_ErrorReply).error
    except (msgspec.DecodeError, ValueError, RecursionError):
        return _foreign_failure(route, reply, body)
    if error.code == "not-found" and error.message.startswith(_NO_ROUTE):
        # This must not pass for the absence of what was asked for.
        return missing_route(route.name, path)
    if error.code == "not-serving":
        return NotServing(f"{route.name} refused: {quoted(error.message)}", reached=False)
    if error.code == "healing":
        return Busy(f"{route.name} cannot answer yet: {quoted(error.message)}", 1)
    if status >= 500 or status == 408:
        return Down(f"{route.name} cannot answer now (HTTP {status}); see its log")
    if status == 401 and PROOF_HEADER not in reply.request.headers:
        return Refused("unauthorized", f"{route.name} needs its API token; {token_hint(route)}")
    if status == 401 or error.code == "bad-host":
        return Barred(error.code, f"{route.name} refused: {quoted(error.message)}")
    return Refused(error.code, quoted(error.message))


def token_hint(route: Route) -> str:
    if route.url.userinfo:
        return "the login in its URL is sent in the token's place, so take it out"
    if not route.may_carry_token:
        return (
            "the token goes only to the URLs in client.toml and to --node, "
            "which over plain HTTP must be loopback"
        )
    return "check `token_file` in client.toml"


def _foreign_failure(route: Route, reply: httpx.Response, body: bytes) -> TransportError:
    """The reply is not a node's. It comes from a proxy, or from some other server."""
    status, proxy = reply.status_code, f"a proxy in front of {route.name}"
    if route.proxy and route.url.scheme == "http":
        proxy = f"the proxy {quoted(without_login(route.proxy))}, on the way to {route.name},"
    if status in (413, 414, 431):
        hint = "limit on bodies (`client_max_body_size` in nginx)" if status == 413 else "limit"
        message = f"{proxy} refuses the request as too large (HTTP {status}); raise its {hint}"
        return Barred("too-large", message)
    if status in (401, 407):
        message = f"{proxy} asks for a login, or refuses the one in the URL (HTTP {status})"
        return Barred("unauthorized", message)
    if status in (408, 504):
        return Down(f"{proxy} timed out (HTTP {status}); the node may be slow or out of its reach")
    if status >= 500:
        return Down(f"{proxy} gets no answer from the node (HTTP {status}); see the logs of both")
    if reply.has_redirect_location:
        target = quoted(without_login(reply.headers["location"].partition("?")[0]))
        message = f"{route.name} redirects to {target} (HTTP {status}); correct its URL"
        return TransportError(message, reached=False)
    title = re.search(rb"<title>([^<]{1,100})</title>", body, re.IGNORECASE)
    page = f", with the web page {quoted(title[1].decode(errors='replace'))!r}" if title else ""
    message = f"{route.name} answers HTTP {status} unlike a bbext node{page}; check its URL"
    return TransportError(message, reached=False)

"""What RFC 9110 and RFC 9112 ask of a request's line and headers, beyond what h11 checks."""

import re
from http import HTTPMethod, HTTPStatus
from urllib.parse import unquote

import h11
from starlette.types import Scope

from bbext_chain.ledger.transaction import Rejected

MAX_HEAD_BYTES = 32 * 1024
MAX_HEADERS = 200
"""Once parsed, a short header takes fifty times its bytes."""

_METHODS = {method.encode() for method in HTTPMethod} - {b"CONNECT"}
_HOST = re.compile(rb"(\[[\w.:%~-]+\]|[\w.~%!$&'()*+,;=-]*)(:\d*)?")
_ABSOLUTE = re.compile(rb"(https?)://([^/?:][^/?]*)/?(.*)", re.IGNORECASE)
_CODINGS = re.compile(rb"\ntransfer-encoding:(.*)", re.IGNORECASE)


class Overlong(Rejected):
    """A head that is over a limit. Its code is that of a body which is, but its `status` is not."""

    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__("too-large", message)
        self.status = status


def scope_of(request: h11.Request, secure: bool) -> Scope:
    """The request as the application sees it. Raises `Rejected` if it may not be served."""
    if not request.http_version.startswith(b"1."):
        raise Rejected("http-version", "this node speaks HTTP/1.1 and HTTP/1.0")
    if request.method not in _METHODS:
        raise Rejected("not-implemented", "no route takes this method")
    if len(request.headers) > MAX_HEADERS:
        message = f"a request has at most {MAX_HEADERS} headers"
        raise Overlong(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, message)
    headers, target = list(request.headers), request.target
    named, old = dict(headers), request.http_version == b"1.0"
    if b"transfer-encoding" in named:
        if old:
            raise Rejected("bad-request", "HTTP/1.0 has no Transfer-Encoding")
        headers = [header for header in headers if header[0] != b"content-length"]
    if not (old or b"host" in named) or not _HOST.fullmatch(named.get(b"host", b"")):
        raise Rejected("bad-request", "the Host header is missing, or is not a host and a port")
    if (absolute := _ABSOLUTE.fullmatch(target)) and _HOST.fullmatch(absolute[2]):
        if absolute[1].lower() == b"https" and not secure:
            raise Rejected("bad-request", "an https URL was asked for without TLS")
        headers = [(b"host", absolute[2]), *(h for h in headers if h[0] != b"host")]
        target = b"/" + absolute[3]
    elif not target.startswith(b"/") and (request.method, target) != (b"OPTIONS", b"*"):
        raise Rejected("bad-request", "a request's target is a path, or a URL without a login")
    if b"#" in target:
        raise Rejected("bad-request", "a request's target has no fragment; write # as %23")
    path, _, query = target.partition(b"?")
    return {
        "type": "http",
        "http_version": request.http_version.decode(),
        "method": request.method.decode(),
        "path": unquote(path),
        "query_string": query,
        "headers": headers,
    }


def has_two_lengths(request: h11.Request) -> bool:
    """A proxy may then see the next request begin elsewhere, so none may follow."""
    return {b"content-length", b"transfer-encoding"} <= {name for name, _ in request.headers}


def refusal_of_overlong(head: bytes, limit: int) -> Rejected:
    """The answer to a `head` that has not ended within `limit` bytes. It names the longest part."""
    line = head.partition(b"\n")[0]
    if not line:
        return Rejected("bad-request", "blank lines came, and no request")
    if 2 * len(line) < len(head):
        message = f"a request's line and headers exceed {limit} bytes"
        return Overlong(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, message)
    if line.partition(b" ")[0] not in _METHODS:
        return Rejected("not-implemented", "no route takes this method")
    message = f"the URL is too long: a request's line and headers may have {limit} bytes"
    return Overlong(HTTPStatus.REQUEST_URI_TOO_LONG, message)


def refusal_of(error: h11.RemoteProtocolError, head: bytes) -> Rejected:
    """The answer to a `head` that h11 could not parse."""
    if error.error_status_hint == HTTPStatus.NOT_IMPLEMENTED:
        last = b",".join(_CODINGS.findall(head)).rpartition(b",")[2]
        if last.strip().lower() == b"chunked":
            return Rejected("not-implemented", "the only Transfer-Encoding here is chunked")
    return Rejected("bad-request", "this is not a well-formed HTTP/1.1 request")

"""JSON replies, and errors as `{"error": {"code": ..., "message": ...}}` with stable codes."""

from collections.abc import Mapping
from typing import Any

import msgspec
from starlette.responses import Response

STATUS_OF_CODE = {
    "bad-request": 400,
    "malformed": 400,
    "bad-signature": 400,
    "wrong-chain": 400,
    "bad-payload": 400,
    "needs-upgrade": 400,
    "bad-proposal": 400,
    "outdated": 400,
    "unauthorized": 401,
    "unknown-key": 403,
    "no-access": 403,
    "not-admin": 403,
    "not-validator": 403,
    "bad-host": 403,
    "not-found": 404,
    "method-not-allowed": 405,
    "timeout": 408,
    "hash-only": 409,
    "bad-document": 409,
    "too-large": 413,
    "mempool-full": 429,
    "busy": 429,
    "internal": 500,
    "not-implemented": 501,
    "stopping": 503,
    "not-serving": 503,
    "healing": 503,
    "http-version": 505,
}
"""An application's own codes get 400."""

HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}


def bytes_reply(
    content: bytes, headers: Mapping[str, str] = {}, media_type: str = "application/octet-stream"
) -> Response:
    return Response(content, 200, {**HEADERS, **headers}, media_type)


def json_reply(content: Any, status: int = 200, headers: Mapping[str, str] = {}) -> Response:
    body = msgspec.json.encode(content)
    return Response(body, status, {**HEADERS, **headers}, "application/json")


def error_reply(code: str, message: str) -> Response:
    status = STATUS_OF_CODE.get(code, 400)
    headers = {429: {"Retry-After": "1"}, 401: {"WWW-Authenticate": "Bearer"}}.get(status, {})
    if code == "healing":
        headers = {"Retry-After": "1"}
    return json_reply({"error": {"code": code, "message": message}}, status, headers)

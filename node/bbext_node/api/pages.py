"""Files that come with the package: the dashboard, and the API's description."""

from functools import partial
from importlib.resources import files

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from bbext_node.api.replies import bytes_reply

_FILES = {
    "/": ("dashboard/index.html", "text/html"),
    "/dashboard/style.css": ("dashboard/style.css", "text/css"),
    "/dashboard/icon.svg": ("dashboard/icon.svg", "image/svg+xml"),
    **{
        f"/dashboard/{file.name}": (f"dashboard/{file.name}", "text/javascript")
        for file in (files("bbext_node.api") / "dashboard").iterdir()
        if file.name.endswith(".js")
    },
    "/v1/openapi.json": ("openapi.json", "application/json"),
}

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
_HEADERS = {"Content-Security-Policy": _POLICY, "Cache-Control": "no-cache"}


async def _show(name: str, media_type: str, request: Request) -> Response:
    return bytes_reply((files("bbext_node.api") / name).read_bytes(), _HEADERS, media_type)


ROUTES = [Route(path, partial(_show, *file)) for path, file in _FILES.items()]

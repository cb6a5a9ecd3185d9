"""The web pages that may use the JSON-RPC, by CORS or over a WebSocket."""

import re
from collections.abc import Sequence
from urllib.parse import urlsplit

from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware

from bbext_comet.settings import Settings
from bbext_node.host import is_loopback


class Origins:
    """As in CometBFT, case does not matter, and a * stands for any text."""

    def __init__(self, allowed: Sequence[str]) -> None:
        self._allowed = allowed
        choices = (".*".join(map(re.escape, origin.split("*"))) for origin in allowed)
        self._pattern = f"(?i:{'|'.join(choices)})"

    def middleware(self, settings: Settings) -> list[Middleware]:
        if not self._allowed:
            return []
        cors = Middleware(
            CORSMiddleware,
            allow_origins=["*"] if "*" in self._allowed else [],
            allow_origin_regex=self._pattern,
            allow_methods=[method.upper() for method in settings.cors_allowed_methods],
            allow_headers=settings.cors_allowed_headers,
        )
        return [cors]

    def admit(self, origin: str | None) -> bool:
        """Whether a WebSocket may come from there. Only a browser has to name an origin."""
        if origin is None or (self._allowed and re.fullmatch(self._pattern, origin)):
            return True
        try:
            return is_loopback(urlsplit(origin).hostname or "")
        except ValueError:
            return False

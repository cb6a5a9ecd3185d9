"""The `[app]` table of `config.toml`, for a chain that runs an ABCI application."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from msgspec import Meta

from bbext_chain.ledger.documents import Document, DocumentError, from_json
from bbext_node.host import MAX_BATCH_TRANSACTIONS as _MAX_BATCH
from bbext_node.host import Address

_ORIGIN = re.compile(r"[^/]*\*[^/]*|null|[^/]+://[^/]+")


class Settings(Document):
    proxy_app: str = "tcp://127.0.0.1:26658"
    rpc_laddr: str = "tcp://127.0.0.1:26657"
    block_interval: Annotated[float, Meta(ge=0, le=10**6)] = 0.0
    recheck: bool = True
    mempool_size: Annotated[int, Meta(ge=1)] = 5000
    commit_wait_seconds: Annotated[float, Meta(gt=0, le=3600)] = 10.0
    # The rest have CometBFT's names, and its defaults where those are not below the release's.
    cors_allowed_origins: tuple[str, ...] = ()
    cors_allowed_methods: tuple[str, ...] = ("HEAD", "GET", "POST")
    cors_allowed_headers: tuple[str, ...] = (
        "Origin", "Accept", "Content-Type", "X-Requested-With", "X-Server-Time", "Authorization",
    )  # fmt: skip
    max_subscription_clients: Annotated[int, Meta(ge=0)] = 100
    max_subscriptions_per_client: Annotated[int, Meta(ge=0)] = 20
    max_request_batch_size: Annotated[int, Meta(ge=1, le=_MAX_BATCH)] = _MAX_BATCH
    max_header_bytes: Annotated[int, Meta(ge=2**12, le=2**24)] = 2**20
    max_tx_bytes: Annotated[int, Meta(ge=1)] | None = None

    def __post_init__(self) -> None:
        for name, parse in (("proxy_app", socket_address), ("rpc_laddr", tcp_address)):
            try:
                parse(getattr(self, name))
            except ValueError as error:
                raise ValueError(f"field `{name}`: {error}") from None
        for origin in self.cors_allowed_origins:
            if not _ORIGIN.fullmatch(origin) or origin.count("*") > 1:
                raise ValueError(
                    f"field `cors_allowed_origins`: {origin!r} is not in the form "
                    "https://a.example, with no path and at most one *"
                )

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> Self:
        try:
            return from_json(json.dumps(table, default=str).encode(), cls)
        except DocumentError as error:
            raise DocumentError(f"table `app`: {error}") from None


def tcp_address(text: str) -> Address:
    try:
        return Address.parse(text.removeprefix("tcp://"))
    except ValueError:
        raise ValueError(f"{text!r} is not tcp://HOST:PORT") from None


def socket_address(text: str) -> Address | Path:
    if text.startswith("unix://") and (path := text.removeprefix("unix://")):
        return Path(path)
    try:
        return tcp_address(text)
    except ValueError as error:
        raise ValueError(f"{error} or unix://PATH") from None

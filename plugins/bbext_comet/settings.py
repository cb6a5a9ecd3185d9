"""The `[app]` table of `config.toml`, for a chain that runs an ABCI application."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from msgspec import Meta

from bbext_chain.ledger.documents import Document, DocumentError, from_json
from bbext_node.host import Address


class Settings(Document):
    proxy_app: str = "tcp://127.0.0.1:26658"
    rpc_laddr: str = "tcp://127.0.0.1:26657"
    block_interval: Annotated[float, Meta(ge=0, le=10**6)] = 0.0
    recheck: bool = True
    mempool_size: Annotated[int, Meta(ge=1)] = 5000
    commit_wait_seconds: Annotated[float, Meta(gt=0, le=3600)] = 10.0

    def __post_init__(self) -> None:
        for name, parse in (("proxy_app", socket_address), ("rpc_laddr", tcp_address)):
            try:
                parse(getattr(self, name))
            except ValueError as error:
                raise ValueError(f"field `{name}`: {error}") from None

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

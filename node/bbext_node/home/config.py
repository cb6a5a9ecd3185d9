"""`config.toml`: where a node listens, where its peers are, and its local limits."""

import json
import re
from typing import Annotated, Any, Literal, Self

from msgspec import Meta, field

from bbext_chain.ledger.documents import Document, from_toml
from bbext_chain.ledger.genesis import MIB
from bbext_node.address import Address

_FileName = Annotated[str, Meta(min_length=1)]
_ORIGIN = r"https?://([a-z0-9_.-]+|\[[0-9a-f:.]+\])(:[0-9]+)?"


class PeersConfig(Document):
    listen: str
    addresses: list[str]
    congestion_control: Annotated[str, Meta(pattern=r"^[a-z0-9_]{1,15}\Z")] | None = None


class ApiConfig(Document):
    listen: str
    tls_file: _FileName | None = None
    token_file: _FileName | None = None
    urls: list[str] | None = None
    origins: list[str] | None = None


class Limits(Document):
    mempool_bytes: Annotated[int, Meta(ge=1)] = 256 * MIB
    mempool_transactions: Annotated[int, Meta(ge=1)] = 100_000
    proposal_bytes: Annotated[int, Meta(ge=1)] = 4 * MIB
    catch_up_bytes_per_second: Annotated[int, Meta(ge=64 * 1024)] = 256 * MIB
    max_wait_seconds: Annotated[float, Meta(gt=0, le=3600)] = 20.0


class NodeConfig(Document):
    version: Literal[1]
    peers: PeersConfig
    api: ApiConfig
    limits: Limits = field(default_factory=Limits)
    app: dict[str, Any] = field(default_factory=dict)
    """For an application that runs in a process of its own, whose plugin reads it."""

    def __post_init__(self) -> None:
        addresses = {"peers.listen": self.peers.listen, "api.listen": self.api.listen}
        addresses |= {f"peers.addresses[{i}]": a for i, a in enumerate(self.peers.addresses)}
        for name, address in addresses.items():
            try:
                Address.parse(address)
            except ValueError as error:
                raise ValueError(f"field `{name}`: {error}") from None
        if self.api.listen == self.peers.listen:
            raise ValueError("field `api.listen`: it needs another port than `peers.listen`")
        for name, path in (("urls", "(/[!-~]*)?"), ("origins", "")):
            for url in getattr(self.api, name) or ():
                if not re.fullmatch(_ORIGIN + path, url):
                    like = "https://a.example" + ("/ledger" if path else ", with no path")
                    raise ValueError(f"field `api.{name}`: {url!r} is not in the form {like}")

    @classmethod
    def parse(cls, data: bytes) -> Self:
        return from_toml(data, cls)

    def to_toml(self) -> bytes:
        """The file, with defaults as comments so that a later release can improve them."""
        defaults, control = Limits(), self.peers.congestion_control
        lines = [
            "version = 1",
            "",
            "[peers]",
            f"listen = {json.dumps(self.peers.listen)}",
            "# Where to reach each founder, in the order of genesis. Add more addresses at the",
            "# end for validators that are not where their cards say.",
            f"addresses = {json.dumps(self.peers.addresses)}",
            "# TCP's congestion control. The default is bbr, where the system allows it.",
            f'{"" if control else "# "}congestion_control = "{control or "bbr"}"',
            "",
            "[api]",
            "# An address beyond loopback needs both tls_file and token_file.",
        ]
        for name in self.api.__struct_fields__:
            if (value := getattr(self.api, name)) is not None:
                lines.append(f"{name} = {json.dumps(value)}")
        lines += ["", "[limits]"]
        for name in self.limits.__struct_fields__:
            value = getattr(self.limits, name)
            lines.append(f"{'# ' if value == getattr(defaults, name) else ''}{name} = {value}")
        if self.app:
            lines += ["", "[app]", *(f"{k} = {json.dumps(v)}" for k, v in self.app.items())]
        return "\n".join([*lines, ""]).encode()

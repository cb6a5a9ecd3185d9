"""The way to one node: its URL, its name in messages, and the proxy that the environment sets."""

import ipaddress
import re
import urllib.request
from contextlib import suppress
from functools import cached_property

import httpx


def parse_url(text: str) -> httpx.URL:
    with suppress(httpx.InvalidURL, ValueError):
        url = httpx.URL(text.strip())
        if url.scheme in ("http", "https") and url.host and 0 < (url.port or 1) < 2**16:
            return url
    like = "http://[::1]:7701" if "::" in text else "http://127.0.0.1:7701"
    raise ValueError(f"{without_login(text)!r} is not a URL like {like}")


def without_login(url: str) -> str:
    return re.sub(r"^(\s*\w+://)?.*@", r"\1", url)


def is_local(url: httpx.URL) -> bool:
    try:
        return ipaddress.ip_address(url.host).is_loopback
    except ValueError:
        return url.host == "localhost"


class Route:
    """`index` is the node's place among the validators, if it has one."""

    def __init__(self, index: int | None, url: httpx.URL, *, may_carry_token: bool = False) -> None:
        self.url = url
        self.who = "the node" if index is None else f"node {index}"
        self.address = (url.netloc + url.raw_path.rstrip(b"/")).decode()
        self.location = f"{url.scheme}://{self.address}"
        self.name = f"{self.who} at {self.address}"
        self.may_carry_token = may_carry_token

    @cached_property
    def proxy(self) -> str | None:
        """httpx can find this too, but does not tell, and fails on IPv6 ranges in `NO_PROXY`."""
        if is_local(self.url):
            return None
        proxies = urllib.request.getproxies()
        proxy = proxies.get(self.url.scheme) or proxies.get("all")
        if not proxy or any(self._is_within(e.strip()) for e in proxies.get("no", "").split(",")):
            return None
        return proxy if "://" in proxy else f"http://{proxy}"

    def _is_within(self, exemption: str) -> bool:
        """An exemption is `*`, an address or a range, or a domain with an optional port."""
        name = exemption.lower().removeprefix(f"{self.url.scheme}://").removeprefix("all://")
        with suppress(ValueError):
            network = ipaddress.ip_network(name.strip("[]"), strict=False)
            return ipaddress.ip_address(self.url.host) in network
        ending = "." + name.lstrip("*.")
        hosts = (self.url.raw_host.decode(), self.url.netloc.decode())
        return name == "*" or (ending != "." and any(f".{h}".endswith(ending) for h in hosts))

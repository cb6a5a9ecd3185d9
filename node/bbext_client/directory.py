"""Who the validators are now, as far as this client has checked, and how it reaches them.

What it has checked is kept in its folder. From then on it trusts no retired validator's TLS
certificate, and no block that such validators sign after their time.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import anyio
import httpx
from msgspec import Struct

from bbext_chain.ledger.genesis import MIB, Genesis
from bbext_chain.ledger.validators import Change
from bbext_client.credentials import Credentials
from bbext_client.errors import CLOSED, ClientError
from bbext_client.home import read_validator_history, save_validator_history
from bbext_client.queues import PerLoop, Queues
from bbext_client.remote import Remote
from bbext_client.route import Route, is_local, parse_url
from bbext_client.settings import Settings
from bbext_client.transport_errors import TransportError


class _Numbered(Struct):
    change: Change


class _Changes(Struct):
    changes: list[_Numbered]
    next: int | None


class Directory:
    """`witnesses` is how many of `remotes` it takes to include an honest one.

    With `node`, an index or a URL, that is the only one. Raises ValueError for a bad folder.
    """

    def __init__(self, home: Path, genesis: Genesis, node: int | str | None, key: Path) -> None:
        if isinstance(node, str) and node.isascii() and node.isdecimal() and len(node) < 10:
            node = int(node)
        self.is_closed = False
        self.queues = PerLoop(Queues)
        self._inquiries = PerLoop(dict[anyio.CancelScope, anyio.Event])
        self._home = home
        self._only = self._url = parse_url(node) if isinstance(node, str) else None
        self._settings = settings = Settings.read(home, needs_nodes=self._only is None)
        self._made: dict[tuple[int | None, httpx.URL], Remote] = {}
        # The longest honest reply is a receipt, in hex, of a result as large as a transaction.
        self._limit = 2 * genesis.max_transaction_bytes + 4 * MIB
        self.validator_history = read_validator_history(home, genesis)
        self.credentials = Credentials(genesis.chain_id, settings.token, key, settings.authority)
        if isinstance(node, int):
            urls = self._urls()
            if not 0 <= node < len(urls):
                raise ValueError(f"there is no node {node}: {home} has nodes 0 to {len(urls) - 1}")
            if urls[node] is None:
                raise ValueError(f"the card of node {node} has no usable URL; give --node a URL")
            self._only = urls[node]
        self._follow()

    async def learn(self, remote: Remote) -> None:
        """Check and keep any further changes of validators that this node has."""
        validator_history, known = self.validator_history, self.validator_history.newest
        try:
            while True:
                after = validator_history.newest.number
                page = await remote.json(_Changes, "/v1/validators/changes", after=after)
                with remote.checking():
                    for item in page.changes:
                        validator_history.add(item.change)
                if page.next is None or validator_history.newest.number == after:
                    return
        finally:
            if validator_history.newest is not known:
                self._follow()
                # A folder that cannot be written only makes the next client learn them again.
                with suppress(OSError):
                    save_validator_history(self._home, validator_history)

    async def try_to_learn(self, remote: Remote) -> None:
        with suppress(TransportError, ClientError):
            await self.learn(remote)

    async def learn_from_stranger(self, remote: Remote) -> None:
        """A certificate that is not known may be a new validator's. Changes prove themselves."""
        stranger = Remote(remote.route, self.credentials.for_strangers(), self._limit)
        try:
            await self.try_to_learn(stranger)
        finally:
            await stranger.aclose()

    def require_open(self) -> None:
        if self.is_closed:
            raise ClientError(CLOSED)

    @contextmanager
    def until_closed(self, scope: anyio.CancelScope) -> Iterator[None]:
        """Enter `scope`, which `aclose` cancels."""
        self.require_open()
        inquiries = self._inquiries.get()
        inquiries[scope] = anyio.Event()
        try:
            with scope:
                yield
        finally:
            inquiries.pop(scope).set()

    async def aclose(self) -> None:
        """End the requests that are under way, and then the connections."""
        self.is_closed = True
        inquiries = self._inquiries.get().copy()
        for scope in inquiries:
            scope.cancel()
        for ended in inquiries.values():
            await ended.wait()
        for remote in [*self._made.values()]:
            await remote.aclose()

    def _follow(self) -> None:
        validator_set, urls = self.validator_history.newest, self._urls()
        self.credentials.pin(bytes.fromhex(member.certificate) for member in validator_set.members)
        # A node that is listed twice must not count as two witnesses.
        chosen = [self._only] if self._only else filter(None, dict.fromkeys(urls))
        found = [self._remote(urls.index(url) if url in urls else None, url) for url in chosen]
        self.remotes: list[Remote] = found or [self._remote(None, self._settings.urls[0])]
        self.witnesses = min(validator_set.committee.one_honest, len(self.remotes))

    def _urls(self) -> list[httpx.URL | None]:
        """By index. `client.toml` has the founders', unless it is a choice of the user's own."""
        listed, founders = self._settings.urls, self.validator_history.validator_sets[0].members
        if len(listed) != len(founders):
            return [*listed]
        by_key = {founder.key: url for founder, url in zip(founders, listed, strict=True)}
        members = self.validator_history.newest.members
        return [_url_or_none(m.api) if m.api else by_key.get(m.key) for m in members]

    def _remote(self, index: int | None, url: httpx.URL) -> Remote:
        if (index, url) not in self._made:
            # A node that only the chain has named gets no token.
            asked_for = url == self._url and (url.scheme == "https" or is_local(url))
            route = Route(index, url, may_carry_token=asked_for or url in self._settings.urls)
            self._made[index, url] = Remote(route, self.credentials, self._limit)
        return self._made[index, url]


def _url_or_none(text: str) -> httpx.URL | None:
    with suppress(ValueError):
        return parse_url(text)
    return None

"""What a load asks the nodes before it sends: its grant, and what its keys hold now.

A row is left out of a load, or a load refused, only on the word of t + 1 nodes if that many answer.
"""

import os
from collections.abc import Callable, Iterator
from enum import Enum
from functools import partial
from typing import Literal, NamedTuple

from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.values import Manifest
from bbext_client import lookups
from bbext_client.blocking import Client
from bbext_client.delivery import patience_for
from bbext_client.errors import Refused
from bbext_client.remote import Remote
from bbext_client.reports import Access
from bbext_client.transport_errors import Busy

_AT_ONCE = 16
"""Questions about single keys. Together they cost about as much as one full page of records."""
_SINGLE_ROUNDS = 8
"""How many times keys are asked for singly before a page is tried again."""
_LAG_SECONDS = 0.2


class Disputed(Enum):
    """The nodes disagree on a key's value, or on whether it has one."""

    VALUE = 0


Found = bytes | Manifest | Literal[Disputed.VALUE]
Following = Callable[[str, int], list[str]]
"""Gives that many of the wanted keys, in code point order, from a key on."""


class _Page(NamedTuple):
    records: dict[str, Found]
    next: str | None


class Stored:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._run = client._run
        self._core = client._client

    def writable_prefixes(self) -> tuple[str, ...]:
        """The client's key may write only under these. None at all means that it may not write."""
        nodes, checker, key = self._core._nodes, self._core._checker, self._client.public_key

        async def ask(remote: Remote) -> Access:
            await checker.catch_up(remote)
            return await checker.access(remote, key)

        def enough(answers: list[Access]) -> bool:
            is_unlimited = answers[-1]["write"] and not answers[-1]["prefixes"]
            return is_unlimited or len(answers) >= nodes.witnesses

        answers = self._run(partial(nodes.ask, ask, enough=enough))
        grants = [answer["prefixes"] or [""] for answer in answers if answer["write"]]
        return tuple(dict.fromkeys(prefix for grant in grants for prefix in grant))

    def height(self) -> int:
        return self._run(partial(self._core._lookups.height, None))

    def records(
        self, following: Following, greatest: str, height: int
    ) -> Iterator[tuple[str, Found]]:
        """The records that the wanted keys had at `height`, each once, with others among them.

        Pages are read from one wanted key to the next. Where the wanted keys are few among the
        stored ones, they are asked for singly.
        """
        start, singly = "", 0
        while keys := following(start, _AT_ONCE):
            if singly:
                jobs = [partial(self._page, key, key, height) for key in keys]
                pages = self._run(partial(lookups.together, [*jobs]))
                for key, page in zip(keys, pages, strict=True):
                    if key in page.records:
                        yield key, page.records[key]
                start, singly = keys[-1] + "\0", singly - 1
                continue
            prefix = os.path.commonprefix([keys[0], greatest])  # noqa: RUF071
            page = self._run(partial(self._page, prefix, keys[0], height))
            yield from page.records.items()
            if page.next is None:
                return
            start, singly = page.next, _SINGLE_ROUNDS * (page.next <= keys[-1])

    def deleted(self, keys: list[str]) -> list[str]:
        """Those of `keys` whose last version is a deletion, on one node's word."""

        async def is_deleted(key: str) -> bool:
            question = partial(self._core._checker.versions, key=key, before=None, limit=1)
            versions = (await self._core._nodes.ask(question))[0]
            return bool(versions) and versions[0].form == "deleted"

        answers: list[bool] = []
        for at in range(0, len(keys), _AT_ONCE):
            jobs = [partial(is_deleted, key) for key in keys[at : at + _AT_ONCE]]
            answers += self._run(partial(lookups.together, [*jobs]))
        return [key for key, answer in zip(keys, answers, strict=True) if answer]

    async def _page(self, prefix: str, start: str, height: int) -> _Page:
        """As far as the shortest of the nodes' pages goes."""
        nodes = self._core._nodes

        async def ask(remote: Remote) -> _Page:
            try:
                page = await lookups._records(remote, prefix, start, height)
            except Refused as refusal:
                if refusal.code != "not-found":
                    raise
                raise Busy(f"{remote.name} is behind: {refusal}", _LAG_SECONDS) from None
            return _Page(dict(page.records), page.next)

        pages = await nodes.ask(
            ask, enough=lambda got: len(got) >= nodes.witnesses, patience=patience_for(MIB)
        )
        end = min((page.next for page in pages if page.next is not None), default=None)
        agreed: dict[str, Found] = {}
        for page in pages:
            for key, value in page.records.items():
                if key not in agreed and (end is None or key < end):
                    is_agreed = all(other.records.get(key) == value for other in pages)
                    agreed[key] = value if is_agreed else Disputed.VALUE
        return _Page(agreed, end)

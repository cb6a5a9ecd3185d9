"""What the links know of a party."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bbext_node.address import Address


class Party(NamedTuple):
    """One end of a link. `name` is for the operator, and `certificate` is its TLS certificate.

    A party with no `address` is let in when it dials, but is never dialled.
    """

    name: str
    certificate: bytes
    address: Address | None
    dialled: bool
    """Whether making the link is this end's job. Of two parties, it must be just one's."""


def fallback_addresses(
    listed: Sequence[Address], founders: int, parties: Mapping[int, Party]
) -> list[Address]:
    """Return the listed addresses at which to look for any party that is not at its own.

    The list starts with the addresses of the `founders`, which are the parties from 0 up. Such an
    entry is left out while it is still that founder's address.
    """
    in_use = {i for i in range(founders) if i in parties and parties[i].address == listed[i]}
    return [address for i, address in enumerate(listed) if i not in in_use]

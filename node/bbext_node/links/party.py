"""What the links know of a party."""

from typing import NamedTuple

from bbext_node.address import Address


class Party(NamedTuple):
    """One with no `address` may call, and is never called. `name` is for the operator."""

    name: str
    certificate: bytes
    address: Address | None
    dialled: bool
    """Whether making the link is this end's job. Of two parties, it must be just one's."""

"""Who the validators are at each height, and how anyone who has genesis can check that.

The last block of a set of validators names the next set in its header. That header, its certificate
and the new set make a `Change`. Each change is checked against the set before it, so a list of them
leads from genesis to any height.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Annotated, Self

from msgspec import Meta

from bbext_chain.coding.erasure import MAX_SHARDS
from bbext_chain.core.committee import Committee
from bbext_chain.crypto.signing import KEY_BYTES
from bbext_chain.ledger.block import LAST_HEADER_BYTES, Header, InvalidBlock, certified_header
from bbext_chain.ledger.card import Card
from bbext_chain.ledger.documents import Document, Hex, Hex32, canonical_json
from bbext_chain.ledger.genesis import Genesis

_DIGEST_BYTES, _COUNT_BYTES = 32, 2
_BoundedHex = Annotated[Hex, Meta(max_length=2**17)]


class Member(Document):
    """A validator. `certificate` is its TLS certificate, in DER.

    Genesis has no addresses, so those of a founder are empty until a card replaces them.
    """

    key: Hex32
    certificate: _BoundedHex
    address: str = ""
    api: str = ""

    @classmethod
    def of(cls, card: Card) -> Self:
        return cls(key=card.key, certificate=card.certificate, address=card.address, api=card.api)


Members = Annotated[tuple[Member, ...], Meta(min_length=1, max_length=MAX_SHARDS)]


@dataclass(frozen=True)
class ValidatorSet:
    """The validators after `number` changes, from the block at `start` on."""

    number: int
    start: int
    members: tuple[Member, ...]

    @classmethod
    def founding(cls, genesis: Genesis) -> Self:
        founders = (Member(key=v.key, certificate=v.certificate) for v in genesis.validators)
        return cls(0, 1, tuple(founders))

    @cached_property
    def keys(self) -> tuple[bytes, ...]:
        return tuple(bytes.fromhex(member.key) for member in self.members)

    @cached_property
    def committee(self) -> Committee:
        return Committee.of(len(self.members))

    @cached_property
    def details(self) -> bytes:
        """The hash of the members with their addresses, which stands for those in a receipt."""
        return sha256(b"".join(map(canonical_json, self.members))).digest()

    @property
    def digest(self) -> bytes:
        """The hash by which the header of the block before `start` names these validators."""
        return _digest(self.number, self.details, self.keys)

    def index(self, key: bytes) -> int | None:
        return self.keys.index(key) if key in self.keys else None


class Change(Document):
    header: _BoundedHex
    certificate: _BoundedHex
    members: Members


class ValidatorHistory:
    """The validators from genesis on, as far as checked changes show them."""

    def __init__(self, genesis: Genesis, changes: Iterable[Change] = ()) -> None:
        self.genesis = genesis
        self.validator_sets = [ValidatorSet.founding(genesis)]
        self.changes: list[Change] = []
        self._handovers: list[str] = []
        for change in changes:
            self.add(change)

    @property
    def newest(self) -> ValidatorSet:
        return self.validator_sets[-1]

    def at(self, height: int) -> ValidatorSet:
        return self.validator_sets[
            bisect_right(self.validator_sets, max(height, 1), key=_start) - 1
        ]

    def add(self, change: Change) -> bool:
        """Take the next change. False for one that is known; `InvalidBlock` for any other."""
        data, certificate = bytes.fromhex(change.header), bytes.fromhex(change.certificate)
        height = Header.decode(data).height
        if 0 < height < self.newest.start:
            known = self.at(height).number
            if (self.changes[known].header, self.changes[known].members) != (
                change.header,
                change.members,
            ):
                raise InvalidBlock(f"the change at block {height} contradicts one that is known")
            return False
        header = certified_header(self.genesis, data, certificate, self.newest.keys)
        validator_set = ValidatorSet(len(self.validator_sets), height + 1, change.members)
        if header.successors != validator_set.digest:
            raise InvalidBlock(f"block {height} does not name these validators as the next")
        self.validator_sets.append(validator_set)
        self.changes.append(change)
        count = len(validator_set.keys).to_bytes(_COUNT_BYTES)
        self._handovers.append(
            b"".join((data, validator_set.details, count, *validator_set.keys, certificate)).hex()
        )
        return True

    def certified_header(self, data: bytes, certificate: bytes) -> Header:
        """The header in `data`, if a quorum of the validators at its height has signed it."""
        validator_set = self.at(Header.decode(data).height)
        header = certified_header(self.genesis, data, certificate, validator_set.keys)
        ends_here = (
            validator_set is not self.newest and self.at(header.height + 1) is not validator_set
        )
        if ends_here and data.hex() != self.changes[validator_set.number].header:
            raise InvalidBlock(f"block {header.height} is not the one that changed the validators")
        return header

    def handovers(self, height: int) -> list[str]:
        """The changes before the block at `height`, in the short form of a receipt."""
        return self._handovers[: self.at(height).number]


def proved_header(
    genesis: Genesis,
    handovers: Sequence[str],
    data: bytes,
    certificate: bytes,
    known: ValidatorHistory | None = None,
) -> Header:
    """The header in `data`, if the validators after these changes have certified it.

    With genesis alone, retired validators could leave out their own removal. `known` pins it.
    """
    height = Header.decode(data).height
    if known:
        pins, start = known.handovers(height), slice(2 * LAST_HEADER_BYTES)
        if pins == list(handovers):
            return known.certified_header(data, certificate)
        if [pin[start] for pin in pins] != [shown[start] for shown in handovers[: len(pins)]]:
            raise InvalidBlock(f"block {height} is signed by validators who had retired by then")
        if height < known.newest.start:
            known.certified_header(data, certificate)
    return certified_header(genesis, data, certificate, signers_at(genesis, handovers, height))


def signers_at(genesis: Genesis, handovers: Iterable[str], height: int) -> Sequence[bytes]:
    """The validators' keys after these changes, which must all come before `height`."""
    keys, last = genesis.validator_keys, 0
    for number, handover in enumerate(map(bytes.fromhex, handovers), 1):
        data, rest = handover[:LAST_HEADER_BYTES], handover[LAST_HEADER_BYTES:]
        details, start = rest[:_DIGEST_BYTES], _DIGEST_BYTES + _COUNT_BYTES
        end = start + KEY_BYTES * int.from_bytes(rest[_DIGEST_BYTES:start])
        header = certified_header(genesis, data, rest[end:], keys)
        keys = tuple(rest[at : at + KEY_BYTES] for at in range(start, end, KEY_BYTES))
        if header.successors != _digest(number, details, keys):
            raise InvalidBlock(f"block {header.height} does not name these validators as the next")
        if not last < header.height < height:
            raise InvalidBlock("the changes of validators are not in the order of their blocks")
        last = header.height
    return keys


def _digest(number: int, details: bytes, keys: Sequence[bytes]) -> bytes:
    return sha256(b"".join((b"bbext/validators/1", number.to_bytes(8), details, *keys))).digest()


def _start(validator_set: ValidatorSet) -> int:
    return validator_set.start

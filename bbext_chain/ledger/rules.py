"""The versions of a chain's rules.

A block must replay as it first ran, so whatever changes which transactions enter a block, or what
they do, belongs to a version. A chain starts with the version in its genesis. An admin's UPGRADE
transaction raises it from the next block on, as `upgrades.py` describes.
"""

from bbext_chain.core.committee import Committee
from bbext_chain.lanes.entries import PAYLOAD_BYTES, room_for_every_lane
from bbext_chain.ledger.transaction import Rejected

FIRST = 1
BOUNDED = 2
"""A revoked key's transactions soon stop entering blocks, and a proposal holds only entries."""
RECORDS = 2
"""Grants have terms, and records can be deleted, written on a condition, or be documents."""
CHANGES = 2
"""The validators can change, and can replace the admins."""
TRUE_TIME = 3
"""The clocks that give a block its time are read after its content is fixed. The engine
`fast` also has more leaders, and can decide on an empty proposal."""
ENDORSED_UPGRADES = 3
"""An upgrade to any later version needs the signatures of a quorum of the validators."""
BOUNDED_ADMINS = 3
"""Grants cannot make more admins than a vote can list."""
COMPLAINTS = 3
"""In a change of validators, a member proves that its share is false, and the dealer is dropped."""
EVERY_LANE = 3
"""The room in a proposal grows with the number of validators."""
NEWEST = 3

LAST_PLAIN = 3
"""The last version that an admin can reach without the validators. It never changes."""


def proposal_room(committee: Committee, version: int) -> int:
    """Return the most bytes that a proposal of entries may have. A longer one counts as empty."""
    return room_for_every_lane(committee) if version >= EVERY_LANE else PAYLOAD_BYTES


def needs_upgrade(feature: str) -> Rejected:
    return Rejected(
        "needs-upgrade",
        f"{feature} needs newer rules than this chain follows; an admin must run `bbext upgrade`",
    )

"""How many lanes a proposal has room for."""

import pytest

from bbext_chain import Committee
from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import INLINE_BYTES, PAYLOAD_BYTES, Entry, Label
from bbext_chain.ledger import rules
from bbext_chain.ledger.block import encode_certificate


def lanes_in_a_proposal(n, version, *, inline=False, certificate=b""):
    """Each lane has one entry, whose every field is as long as it can be."""
    committee, big = Committee.of(n), 2**62
    proof = (bytes(64), bytes(INLINE_BYTES)) if inline else (bytes(64 * committee.quorum), None)
    labels = (Label(author, big, big, big, big, bytes(32)) for author in committee.members)
    due = [Entry(label, bytes((n + 7) // 8), *proof) for label in labels]
    room = rules.proposal_room(committee, version)
    payload = entries.pack_with_certificate(certificate, due, room)
    assert len(payload) <= room
    return len(entries.unpack_payload(entries.split_certificate(payload)[1], room))


@pytest.mark.parametrize("inline", [False, True])
@pytest.mark.parametrize("n", [1, 4, 58, 64, 96, 100, 151])
def test_a_proposal_holds_every_lane_beside_an_executors_certificate(n, inline):
    votes = dict.fromkeys(range(Committee.of(n).quorum), bytes(128))
    certificate = encode_certificate(votes, bytes(256))
    assert lanes_in_a_proposal(n, rules.EVERY_LANE, inline=inline, certificate=certificate) == n


def test_the_largest_committee_gets_over_a_third_of_its_lanes_into_a_proposal():
    assert lanes_in_a_proposal(256, rules.EVERY_LANE) == 94


def test_earlier_rules_and_small_committees_keep_their_room():
    assert rules.proposal_room(Committee.of(100), rules.EVERY_LANE - 1) == PAYLOAD_BYTES
    assert rules.proposal_room(Committee.of(58), rules.EVERY_LANE) == PAYLOAD_BYTES
    assert lanes_in_a_proposal(100, rules.EVERY_LANE - 1) == 59

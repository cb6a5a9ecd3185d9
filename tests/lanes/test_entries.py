"""The exact bounds on entries and their order, in which all nodes must agree, and payloads."""

import pytest
from msgspec.structs import replace

from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import INLINE_BYTES, Position
from bbext_chain.lanes.order import Order, Standing
from tests.lanes.test_lanes import CONTEXTS, entry_at


def ordered(proposed):
    order = Order(Standing(0, {}), 2**30)
    assert order.extend(proposed, lambda _: True)
    return order.entries


def test_a_streams_first_entry_is_ordered_once():
    first = entry_at(1, 0, [0], b"x")
    assert ordered([first, first]) == [first]
    assert not Position(1, 0).follows(Position(1, 0))


@pytest.mark.parametrize(
    ("inline", "most"), [(None, 64), (bytes(INLINE_BYTES), 8)], ids=["certified", "inline"]
)
def test_an_author_has_only_so_many_batches_in_a_block(inline, most):
    lane = [entry_at(1, number, signers=(), inline=inline) for number in range(most + 1)]
    assert ordered(lane) == lane[:most]


@pytest.mark.parametrize("fields", [{"batch": 0}, {"author": 4}], ids=str)
def test_no_quorum_can_certify_a_streams_first_batch_or_a_strangers(fields):
    label = replace(entry_at(1, 1).label, **fields)
    signatures = {signer: entries.sign(CONTEXTS[signer], label) for signer in range(3)}
    assert not entries.is_valid(CONTEXTS[3], entries.make_entry(CONTEXTS[0], label, signatures))


def test_a_payload_takes_the_entries_that_fit_beside_the_longest_header():
    two = [entry_at(1, 1), entry_at(1, 2)]
    room = len(b"BBE1") + 5 + sum(len(entries.encode(entry)) for entry in two)
    assert entries.unpack_payload(entries.pack_payload(two, room)) == two
    assert entries.unpack_payload(entries.pack_payload(two, room - 1)) == two[:1]
    assert entries.pack_payload(two, 9) == b""


@pytest.mark.parametrize("certificate", [b"", b"signatures"])
def test_a_certificate_comes_back_out_of_a_payload(certificate):
    plain = entries.pack_payload([entry_at(1, 1)])
    joined = entries.pack_with_certificate(certificate, [entry_at(1, 1)])
    assert entries.split_certificate(joined) == (certificate, plain)
    assert entries.split_certificate(plain) == (b"", plain)

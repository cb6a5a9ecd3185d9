"""The rule by which a node without a journal starts to vote, apart from any node."""

import pytest

from bbext_chain import Committee
from bbext_node import frames
from bbext_node.tuning import STRAGGLER_SECONDS
from bbext_node.validator.recovery import AmnesiaRecovery

CERTIFIED = frames.Certified(b"header", b"certificate")


def told_by(n, peers, certified=0, entered=0):
    recovery = AmnesiaRecovery(Committee.of(n), journal_height=0)
    for peer in peers:
        recovery.add(peer, certified, CERTIFIED, entered)
    return recovery


@pytest.mark.parametrize(
    ("peers", "at_once", "later"), [(1, False, False), (2, False, True), (3, True, True)]
)
async def test_it_takes_all_peers_or_a_quorum_and_a_wait(peers, at_once, later, mock_clock):
    recovery = told_by(4, range(peers))
    assert recovery.admits(1) == at_once
    mock_clock.jump(STRAGGLER_SECONDS)
    assert recovery.admits(1) == later


@pytest.mark.parametrize(("n", "blocked"), [(3, [6]), (4, [])])
async def test_only_an_entered_height_with_no_certificate_can_be_blocked(n, blocked):
    recovery = told_by(n, range(n - 1), certified=5, entered=6)
    assert [height for height in range(9) if recovery.admits(height)] == [7, 8]
    assert [height for height in range(9) if recovery.blocks(height)] == blocked


async def test_the_certificate_goes_once_on_each_link_to_a_peer_that_lacks_just_that():
    recovery = told_by(4, range(3), certified=5)
    assert not recovery.admits(5)
    shown = [recovery.certificate_for(0, height) for height in (None, 3, 5, 4, 4)]
    assert shown == [None, None, None, CERTIFIED, None]
    recovery.add(0, 4, CERTIFIED, 0)
    assert recovery.certificate_for(0, 4) == CERTIFIED

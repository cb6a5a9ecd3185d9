import trio

from bbext_chain.core.committee import Committee
from bbext_node import tuning
from bbext_node.validator.pacemaker import LeaderReputation, Pacemaker


def test_a_slow_leader_is_skipped_for_a_fixed_number_of_turns():
    reputation, last = LeaderReputation(Committee.of(4)), 10 + 4 * tuning.SKIPPED_TURNS
    reputation.note_slow(2, 10)
    reputation.note_slow(2, 14)
    assert [reputation.is_skipped(2, height) for height in (last, last + 1)] == [True, False]
    assert not reputation.is_skipped(1, 11)


def test_no_more_than_t_leaders_are_skipped_and_the_oldest_is_forgiven():
    reputation = LeaderReputation(Committee.of(7))
    for height, leader in enumerate((3, 4, 5)):
        reputation.note_slow(leader, height)
    assert [leader for leader in range(7) if reputation.is_skipped(leader, 5)] == [4, 5]


async def test_a_write_that_many_empty_blocks_pass_over_waits_for_only_one(autojump_clock):
    pacemaker, waits = Pacemaker({}, Committee.of(31), max_wait=20), []
    for work in [set()] * 10 + [{"a write"}] * 10:
        pacemaker.note_empty_block(work)
        waits.append(max(pacemaker.opening_time(True, ()) - trio.current_time(), 0))
        await trio.sleep(waits[-1] + 0.001)
    assert round(sum(waits[:10])) == 10 - tuning.EMPTY_BLOCKS_AT_ONCE
    assert round(sum(waits[10:])) == tuning.FOLLOW_SECONDS

"""An epoch's last block reaches the new validators, and so does all that a leaver had accepted."""

import trio

from bbext_chain.ledger import council
from bbext_lab.memory_changes import approve_change
from bbext_node import frames

LEAVER = 4
_PROOFS_OF_A_BLOCK = frames.Vote | frames.Certified | frames.Blocks | frames.CompactBlocks


def withhold_at_the_last_block(net, kinds, targets):
    """From the epoch's last height on, no frame of these kinds reaches `targets`."""

    def filter_of(chain):
        def withhold(target, frame):
            is_ending = chain.epochs.current.number or council.successors(chain.store)
            return [] if is_ending and target in targets and isinstance(frame, kinds) else [frame]

        return withhold

    net.filters = {index: filter_of(node.chain) for index, node in net.nodes.items()}


def epochs(net):
    return [node.chain.epochs.current.number for _, node in sorted(net.nodes.items())]


async def test_a_proved_change_commits_the_last_block_of_its_epoch(make_network, autojump_clock):
    net = make_network()
    await net.start()
    withhold_at_the_last_block(net, _PROOFS_OF_A_BLOCK, targets={0})
    await approve_change(net, 1)
    await net.until(lambda: epochs(net) == [1, 1, 1, 1])


async def test_a_leaver_stays_until_a_quorum_has_its_last_block(make_network, autojump_clock):
    net = make_network(nodes=5)
    await net.start()
    withhold_at_the_last_block(net, _PROOFS_OF_A_BLOCK | frames.Changes, targets={2, 3})
    await approve_change(net, 0, remove=[LEAVER])
    await net.until(lambda: epochs(net)[:2] == [1, 1])
    await trio.sleep(10)
    assert (epochs(net), net.removed) == ([1, 1, 0, 0, 1], set())
    net.filters.clear()
    await net.until(lambda: LEAVER in net.removed)


async def test_a_leavers_write_commits_although_a_validator_takes_and_drops_it(
    make_network, autojump_clock
):
    net = make_network(nodes=5)

    def lose_the_first_handoff(target, frame):
        """The leaver can propose nothing, and whoever it turns to first is faulty."""
        if isinstance(frame, frames.Forward) and net.faulty <= {target}:
            net.faulty = {target}
            net.inject(target, LEAVER, frames.ForwardAck(frame.serial))
            return []
        return [] if isinstance(frame, frames.Lane | frames.Packet) else [frame]

    net.filters[LEAVER] = lose_the_first_handoff
    await net.start()
    await net.submit(LEAVER)
    await approve_change(net, 0, remove=[LEAVER])
    await net.until(lambda: LEAVER in net.removed)
    assert net.faulty
    await net.settle()

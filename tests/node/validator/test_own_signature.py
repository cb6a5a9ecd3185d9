"""An author's signature on its own batch promises what any other signer's does."""

from random import Random

from bbext_chain.core import wire
from bbext_chain.lanes.machine import Lanes
from bbext_chain.lanes.messages import Ask, Piece, Ready
from bbext_node import frames
from bbext_node.home.folder import DATA
from tests.node.lanes import Lane, said


class LosesAllUnsynced(Random):
    def choice(self, outcomes):
        return outcomes[0]


async def test_an_author_that_loses_power_still_serves_the_batch_that_it_signed(
    make_network, autojump_clock
):
    net, certified = make_network(), []

    def cut_power_at_the_certificate(target, frame):
        if isinstance(frame, frames.Lane) and not certified:
            message = wire.decode(Lanes.messages, wire.split(frame.data)[1])
            if isinstance(message, Ready) and message.entry.inline is None:
                certified.append(message.entry)
                net.disks.cut(net.folder(0) / DATA, LosesAllUnsynced())
        return [] if certified else [frame]

    net.filters[0] = cut_power_at_the_certificate
    await net.start()
    await net.submit(0, size=5000)
    await net.until(lambda: certified)
    await net.kill(0, 1, 2)
    # The author must answer from its own disk, so no other holder helps it.
    net.filters = {3: lambda target, frame: [] if isinstance(frame, frames.Lane) else [frame]}
    await net.start(0)
    await net.until(lambda: net.nodes[0].peers[3].height is not None)
    net.forget_frames()
    Lane(net).tell(Ask(certified[0]), to=[0])
    await net.until(lambda: certified[0].label in {p.label for p in said(net, Piece, 0, 3)}, 5)

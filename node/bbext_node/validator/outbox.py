"""Which of this node's frames each peer has been sent.

A peer takes frames for the two heights after its last block. So a frame is held back until its
recipient has room for it, and nothing is queued for a peer that is down. The previous height's
frames are kept for a peer that is just behind; one further behind fetches certified blocks.
"""

from bbext_chain.core.committee import PartyId
from bbext_node import tuning
from bbext_node.peers import Peers

Frames = list[tuple[tuple[PartyId, ...], bytes]]


class Outbox:
    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        self._heights: dict[int, tuple[Frames, dict[PartyId, int]]] = {}

    def open(self, height: int, frames: Frames) -> None:
        """Follow `frames`, a list that grows during `height`, and keep the height before."""
        self._heights = {h: kept for h, kept in self._heights.items() if h == height - 1}
        self._heights[height] = (frames, {})

    def rewind(self, peer: PartyId) -> None:
        """Start again for a peer whose connection is new."""
        for _, sent in self._heights.values():
            sent.pop(peer, None)

    def flush(self) -> None:
        """Send each peer the frames that it has room for, and has not had."""
        for number, peer in self._peers.items():
            if peer.height is None:
                continue
            for height, (frames, sent) in self._heights.items():
                if peer.height < height <= peer.height + tuning.HEIGHTS_AHEAD:
                    for recipients, frame in frames[sent.get(number, 0) :]:
                        if number in recipients:
                            peer.send(frame, urgent=True)
                    sent[number] = len(frames)

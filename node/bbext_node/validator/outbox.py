"""Which of this node's frames each peer has been sent.

A peer takes frames for the two heights after its last block. So a frame is held back until its
recipient has room for it, and nothing is queued for a peer that is down. The previous height's
frames are kept for a peer that is just behind; one further behind fetches certified blocks.
"""

from collections.abc import Callable

from bbext_node.peers import Peer

HEIGHTS_AHEAD = 2

Frames = list[tuple[tuple[int, ...], bytes]]


class Outbox:
    def __init__(self, send: Callable[[int, bytes], None]) -> None:
        self._send = send
        self._heights: dict[int, tuple[Frames, dict[int, int]]] = {}

    def open(self, height: int, frames: Frames) -> None:
        """Follow `frames`, a list that grows during `height`, and keep the height before."""
        self._heights = {h: kept for h, kept in self._heights.items() if h == height - 1}
        self._heights[height] = (frames, {})

    def rewind(self, peer: int) -> None:
        """Start again for a peer whose connection is new."""
        for _, sent in self._heights.values():
            sent.pop(peer, None)

    def flush(self, peer: Peer) -> None:
        if peer.height is None:
            return
        for height, (frames, sent) in self._heights.items():
            if peer.height < height <= peer.height + HEIGHTS_AHEAD:
                for recipients, frame in frames[sent.get(peer.index, 0) :]:
                    if peer.index in recipients:
                        self._send(peer.index, frame)
                sent[peer.index] = len(frames)

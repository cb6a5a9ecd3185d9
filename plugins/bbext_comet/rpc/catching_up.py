"""Whether a node lacks blocks that the chain has, as `status` reports it."""

from bbext_comet.history import History
from bbext_node.host import Node

_NEARLY_THERE = 2
"""A node that is more blocks behind than this is catching up."""


class CatchingUp:
    """As under CometBFT, a node starts out catching up, until it has once been level with a peer.

    So a newcomer to which no validator has linked yet does not pass for a node of an empty chain.
    """

    def __init__(self, history: History) -> None:
        self._history = history
        self._first = history.certified
        self._was_level = False

    def holds(self, node: Node) -> bool:
        history = self._history
        shown = history.height - history.genesis.offset
        near = shown + _NEARLY_THERE if shown else 0
        heights = [peer.height for peer in node.peers.values() if peer.height is not None]
        ahead = sum(height > near for height in heights)
        if ahead >= node.chain.epochs.current.committee.one_honest or node.chain.tip.height > near:
            return True
        has_voted = node.voting and history.certified > self._first
        self._was_level |= ahead < len(heights) or has_voted or not node.peers
        return not self._was_level

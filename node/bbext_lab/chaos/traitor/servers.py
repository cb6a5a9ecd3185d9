"""Faults in what a validator owes the others: batches, shards, votes and blocks."""

import trio
from msgspec.structs import replace

from bbext_chain.core import wire
from bbext_chain.extension.blocks import Shard
from bbext_chain.lanes.messages import Offer, Piece, Ready, Vouch, Whole
from bbext_lab.chaos.traitor.proposers import is_proposal
from bbext_lab.chaos.traitor.trait import Trait, context_of, flip_last, lane_message
from bbext_node import frames
from bbext_node.links.framing import SMALL_FRAME_BYTES

LATE_SECONDS = 19
"""Just under the longest that a node waits for anything."""

_DRIP_SECONDS = 0.25


class SendsLate(Trait):
    """Its proposals and its batches."""

    def delay(self, frame: frames.Frame) -> float:
        own = isinstance(lane_message(frame), Offer | Whole | Ready)
        return LATE_SECONDS if own or is_proposal(self.traitor.node, frame) else 0


class ServesBareQuorum(Trait):
    """Its last t peers get its certificates, but no batch, shard, proposal or block."""

    def filter(self, peer: int, frame: frames.Frame) -> frames.Frame | None:
        home = self.traitor.home
        if peer in context_of(home).lane_context.others[: home.genesis.committee.quorum - 1]:
            return frame
        bulk = isinstance(lane_message(frame) or frame, Whole | Piece | frames.Blocks)
        return None if bulk or is_proposal(self.traitor.node, frame) else frame


class WithholdsVotes(Trait):
    """It signs no block or batch of the others, and serves no block. Its engine only proposes.

    So it may be the only one with a block's certificate, which it shows when a link is made.
    """

    def filter(self, peer: int, frame: frames.Frame) -> frames.Frame | None:
        if isinstance(frame, frames.Packet):
            return frame if is_proposal(self.traitor.node, frame) else None
        owed = frames.Vote | frames.Blocks | frames.CompactBlocks | Vouch
        return None if isinstance(lane_message(frame) or frame, owed) else frame


class Drips(Trait):
    """Something large that nobody asked for is always arriving from it."""

    _due = 0.0

    def tick(self) -> None:
        if trio.current_time() >= self._due:
            self._due = trio.current_time() + _DRIP_SECONDS
            filler = frames.BlockPart(bytes(SMALL_FRAME_BYTES), b"", 0, [])
            for peer in self.traitor.node.peers:
                self.traitor.send(peer, frames.Blocks(frames.Fetch(0, 0), [filler]))


class RelaysNothing(Trait):
    def filter(self, peer: int, frame: frames.Frame) -> frames.Frame | None:
        return None if _shard_in(frame) else frame


class RelaysFalsely(Trait):
    def filter(self, peer: int, frame: frames.Frame) -> frames.Frame:
        if not (found := _shard_in(frame)):
            return frame
        piece, shard = found
        false = replace(shard, data=flip_last(shard.data[:1]) + shard.data[1:])
        return frames.Lane(memoryview(wire.encode((), Piece(piece.label, false))))


def _shard_in(frame: frames.Frame) -> tuple[Piece, Shard] | None:
    piece = lane_message(frame)
    if isinstance(piece, Piece) and isinstance(piece.message, Shard):
        return piece, piece.message
    return None

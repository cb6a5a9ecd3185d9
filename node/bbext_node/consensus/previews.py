"""Keeps the links busy between heights, by sending a node's next batch before its turn.

A node with a backlog sends its next full batch as a *preview* while the current height is still
being agreed and stored. If it then proposes that batch, a packet that ends with it goes without
it, and the recipient puts the two together. This is compression and nothing more: engine and
journal see the same packets, and only one height is ever open.
"""

from collections.abc import Callable
from typing import NamedTuple

from bbext_node import frames
from bbext_node.links.framing import SMALL_FRAME_BYTES
from bbext_node.mempool.pool import Mempool
from bbext_node.peers import Peers


class _Batch(NamedTuple):
    height: int
    """The height of the proposal, or of the proposal that this one is to follow."""
    data: bytes


class PreviewSender:
    def __init__(
        self, mempool: Mempool, target: int, peers: Peers, send: Callable[[int, bytes], None]
    ) -> None:
        self._mempool = mempool
        self._target = target
        self._peers = peers
        self._send = send
        self._proposed = _Batch(0, b"")
        self._sent_whole = False
        self._next: _Batch | None = None
        self._previewed: int | None = None
        self._last_sent: dict[int, int] = {}

    def on_proposal(self, height: int, batch: bytes) -> None:
        self._previewed = self._next.height if self._next and self._next.data == batch else None
        # A proposal that has lost comes again, and the same batch will follow it.
        if batch and batch != self._proposed.data:
            self._next = None
        self._proposed, self._sent_whole = _Batch(height, batch), False

    def on_reconnect(self, peer: int) -> None:
        self._last_sent.pop(peer, None)

    def send(self, peer: int, frame: bytes) -> None:
        """Send a frame of consensus, less what `peer` has been sent as its latest preview."""
        height, batch = self._proposed
        if len(batch) > SMALL_FRAME_BYTES and frame.endswith(batch):
            self._sent_whole = True
            previewed = self._previewed is not None and self._last_sent.get(peer) == self._previewed
            if previewed and len(frame) - len(batch) <= frames.MAX_STUB_BYTES:
                stub = frames.Stub(height, self._last_sent.pop(peer), frame[: -len(batch)])
                frame = frames.encode(stub)
        self._send(peer, frame)

    def send_preview(self, height: int) -> None:
        """Call after the frames of `height` are sent. Where only shards travel, it does nothing."""
        if self._proposed.height != height or not self._sent_whole:
            return
        if self._next is None:
            batch = self._mempool.full_batch(self._target, skip=len(self._proposed.data))
            if not batch:
                return
            self._next = _Batch(height, batch)
        frame = b""
        for peer in self._peers.values():
            if (
                peer.has_reached(height - 1)
                and self._last_sent.get(peer.index) != self._next.height
            ):
                self._last_sent[peer.index] = self._next.height
                frame = frame or frames.encode(
                    frames.Preview(self._next.height, memoryview(self._next.data))
                )
                self._send(peer.index, frame)


class PreviewReceiver:
    """What one connection has brought. A stub is small, and so can overtake its preview."""

    def __init__(self) -> None:
        self._preview: frames.Preview | None = None
        self._stubs: dict[int, frames.Stub] = {}

    def add(self, frame: frames.Preview | frames.Stub, open_heights: range) -> list[bytes]:
        """The frames that are now whole."""
        if isinstance(frame, frames.Preview):
            self._preview = frame
        else:
            self._stubs[frame.height] = frame
        stubs = [stub for stub in self._stubs.values() if stub.height in open_heights]
        preview, self._stubs, whole = self._preview, {}, []
        for stub in stubs:
            if preview is not None and stub.preview == preview.number:
                whole.append(stub.head + preview.batch)
                # Each is used once, so that a few bytes cannot stand for megabytes again and again.
                preview = self._preview = None
            else:
                self._stubs[stub.height] = stub
        return whole

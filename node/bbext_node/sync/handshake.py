"""The status handshake: two linked nodes agree on the validators, and prove their heights.

A `Hello` proves its sender's height with a certificate. Only a node that knows the validators of
that height can check it, so one that knows fewer changes first asks for the rest. A node says hello
again when it learns of a change or begins an epoch, and the peer resends what that epoch needs.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import msgspec

from bbext_chain.core.step import Fault
from bbext_chain.core.wire import UNDECODABLE
from bbext_chain.ledger.block import Header, InvalidBlock
from bbext_chain.ledger.validators import Change, ValidatorHistory
from bbext_node import frames, tuning
from bbext_node.chain.chain import Chain
from bbext_node.peers import NodeFault, Peer

Learn = Callable[[Iterable[Change]], None]
"""Adds changes to the node's history. Raises `InvalidBlock` at a false one."""

logger = logging.getLogger(__name__)


@dataclass
class _Link:
    waiting: frames.Hello | None = None
    """A `Hello` that rests on changes which this node does not know yet."""
    proved: tuple[int, frames.Hello] | None = None
    claimed: int = 0
    """The highest height in a `Committed` frame, which needs no proof."""
    changes_sent: int = 0
    certificates_due: int = 1
    """How many more `Certified` frames an honest peer could send. Each costs a check."""


class StatusHandshake:
    """`on_proved` is called with a peer, the height that it has proved, and its `Hello`."""

    def __init__(
        self, chain: Chain, learn: Learn, on_proved: Callable[[Peer, int, frames.Hello], None]
    ) -> None:
        self._chain = chain
        self._history = chain.epochs.history
        self._learn = learn
        self._on_proved = on_proved
        self._links: dict[Peer, _Link] = {}
        self._epoch = chain.epochs.current.number

    def on_connect(self, peer: Peer) -> None:
        self._links[peer] = _Link()
        self._say_hello(peer)

    def on_disconnect(self, peer: Peer) -> None:
        self._links.pop(peer, None)
        if peer.height is not None:
            logger.info("lost the link to %s", peer.name)
        peer.height = None

    def say_hello_again(self) -> None:
        for peer, link in self._links.items():
            link.certificates_due += 1
            self._say_hello(peer)
            self._check_waiting(peer, link)

    def begin_epoch(self) -> None:
        """Tell the new epoch's validator what the peers have proved, and them that it has begun."""
        self._epoch = self._chain.epochs.current.number
        for peer, link in self._links.items():
            if link.proved:
                self._on_proved(peer, *link.proved)
        self.say_hello_again()

    def on_hello(self, peer: Peer, hello: frames.Hello) -> None:
        link = self._links[peer]
        link.waiting = hello
        if hello.changes > (known := len(self._history.changes)):
            peer.send(frames.encode(frames.Inquiry(known)))
        self._check_waiting(peer, link)

    def on_committed(self, peer: Peer, height: int) -> None:
        link = self._links[peer]
        link.claimed = max(link.claimed, height)
        if peer.height is not None and link.waiting is None:
            peer.height = max(peer.height, height)

    def on_inquiry(self, peer: Peer, inquiry: frames.Inquiry) -> None:
        """Send the changes that the peer lacks. Each goes over a link only once."""
        link, room, changes = self._links[peer], tuning.CHANGES_BYTES, []
        if inquiry.known >= link.changes_sent:
            for change in self._history.changes[inquiry.known :]:
                changes.append(change)
                if (room := room - len(msgspec.msgpack.encode(change))) < 0:
                    break
        if changes:
            link.changes_sent = inquiry.known + len(changes)
            peer.send(frames.encode(frames.Changes(changes)))

    def on_changes(self, peer: Peer, frame: frames.Changes) -> None:
        link = self._links[peer]
        if link.waiting is None:
            return
        try:
            self._learn(frame.changes)
        except InvalidBlock:
            link.waiting = None
            peer.report(NodeFault.BAD_BLOCK)
        if link.waiting:
            self.on_hello(peer, link.waiting)

    def check_certified(self, peer: Peer, frame: frames.Certified) -> Header | None:
        """Return the header in `frame`, if the peer may send one and its certificate is valid."""
        link = self._links[peer]
        if not link.certificates_due:
            peer.report(Fault.REPEATED)
            return None
        link.certificates_due -= 1
        return self._certified_header(peer, frame)

    def _say_hello(self, peer: Peer) -> None:
        """Prove this node's height. A former validator sees no later block than its own last."""
        store = self._chain.store
        head = store.block(min(peer.left_at or store.height, store.height))
        header, certificate = (head.header.encode(), head.certificate) if head else (b"", b"")
        known = len(self._history.changes)
        hello = frames.Hello(header, certificate, peer.heard_at, peer.proof, known, self._epoch)
        peer.send(frames.encode(hello))

    def _check_waiting(self, peer: Peer, link: _Link) -> None:
        hello = link.waiting
        if hello is None or hello.changes > len(self._history.changes):
            return
        link.waiting, height = None, 0
        if hello.epoch > hello.changes:
            peer.report(Fault.MALFORMED)
            return
        if link.proved:
            stage, earlier = ((h.changes, h.epoch) for h in (hello, link.proved[1]))
            if stage == earlier:
                peer.report(Fault.MALFORMED)
            # An earlier stage is no fault, since a short frame can overtake a long one.
            if stage <= earlier:
                return
            link.certificates_due += 1
        if hello.header:
            if (header := self._certified_header(peer, hello)) is None:
                return
            height = header.height
        if peer.height is None:
            logger.info("linked to %s, which is at height %d", peer.name, height)
        link.proved, peer.height = (height, hello), max(height, link.claimed)
        self._on_proved(peer, height, hello)

    def _certified_header(
        self, peer: Peer, frame: frames.Hello | frames.Certified
    ) -> Header | None:
        try:
            return self._history.certified_header(frame.header, frame.certificate)
        except InvalidBlock:
            peer.report(NodeFault.BAD_BLOCK)
            return None


class ChangeNews:
    """The changes of validators, as the links tell them to a node that knows none of its peers."""

    def __init__(self, history: ValidatorHistory, learn: Learn) -> None:
        self._history = history
        self._learn = learn

    def count(self) -> int:
        return len(self._history.changes)

    def item(self, number: int) -> bytes:
        return msgspec.msgpack.encode(self._history.changes[number])

    def take(self, item: bytes) -> bool:
        before = self.count()
        try:
            self._learn([msgspec.msgpack.decode(item, type=Change)])
        except (InvalidBlock, *UNDECODABLE):
            return False
        return self.count() > before

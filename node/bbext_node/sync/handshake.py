"""What two linked nodes establish before they work together: the validators, and their heights.

A `Hello` proves its author's height with a certificate. That can be checked only by a node that
knows the validators of the time, so one that knows fewer changes first asks for the rest. A node
says hello again when it learns of a change or begins a new term, and the other then resends what
that term needs.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import msgspec

from bbext_chain.core.wire import UNDECODABLE
from bbext_chain.ledger.block import Header, InvalidBlock
from bbext_chain.ledger.genesis import MIB
from bbext_chain.ledger.validators import Change
from bbext_node import frames
from bbext_node.chain.chain import Chain
from bbext_node.directory import Directory
from bbext_node.peers import Peer

logger = logging.getLogger(__name__)


@dataclass
class _Link:
    waiting: frames.Hello | None = None
    """One that rests on changes which this node does not know yet."""
    proved: tuple[int, frames.Hello] | None = None
    claimed: int = 0
    changes_sent: int = 0
    may_show: int = 1
    """How many `Certified` frames are still due, since each costs the check of a certificate."""


class StatusHandshake:
    """`on_proved` is called with a peer, the height that it has proved, and its `Hello`."""

    def __init__(
        self,
        chain: Chain,
        directory: Directory,
        send: Callable[[int, bytes], None],
        on_proved: Callable[[Peer, int, frames.Hello], None],
    ) -> None:
        self._chain = chain
        self._directory = directory
        self._send = send
        self._on_proved = on_proved
        self._links: dict[int, _Link] = {}
        self._epoch = chain.validator_set.number

    def on_connect(self, peer: Peer) -> None:
        self._links[peer.link] = _Link()
        self._say_hello(peer)

    def on_disconnect(self, peer: Peer) -> None:
        self._links.pop(peer.link, None)
        if peer.height is not None:
            logger.info("lost the link to %s", peer.name)
        peer.height = None

    def say_hello_again(self) -> None:
        for link, state in self._links.items():
            state.may_show += 1
            self._say_hello(self._directory.peers[link])
            self._check_waiting(self._directory.peers[link], state)

    def begin_epoch(self) -> None:
        """Tell the new term what the linked peers have proved, and them that it has begun."""
        self._epoch = self._chain.validator_set.number
        for link, state in self._links.items():
            if state.proved:
                self._on_proved(self._directory.peers[link], *state.proved)
        self.say_hello_again()

    def on_hello(self, peer: Peer, hello: frames.Hello) -> None:
        state = self._links[peer.link]
        state.waiting = hello
        if hello.changes > (known := len(self._chain.validator_history.changes)):
            self._send(peer.link, frames.encode(frames.Inquiry(known)))
        self._check_waiting(peer, state)

    def on_committed(self, peer: Peer, height: int) -> None:
        state = self._links[peer.link]
        state.claimed = max(state.claimed, height)
        if peer.height is not None and state.waiting is None:
            peer.height = max(peer.height, height)

    def on_inquiry(self, peer: Peer, inquiry: frames.Inquiry) -> None:
        """Each change goes over a link once."""
        state, room, changes = self._links[peer.link], MIB, []
        if inquiry.known >= state.changes_sent:
            for change in self._chain.validator_history.changes[inquiry.known :]:
                changes.append(change)
                if (room := room - len(msgspec.msgpack.encode(change))) < 0:
                    break
        if changes:
            state.changes_sent = inquiry.known + len(changes)
            self._send(peer.link, frames.encode(frames.Changes(changes)))

    def on_changes(self, peer: Peer, frame: frames.Changes) -> None:
        state = self._links[peer.link]
        if state.waiting is None:
            return
        try:
            self._chain.learn(frame.changes)
        except InvalidBlock:
            state.waiting = None
            peer.report("bad-block")
        if state.waiting:
            self.on_hello(peer, state.waiting)

    def shown(self, peer: Peer, frame: frames.Certified) -> Header | None:
        """The header in `frame`, if the peer may show one and its certificate is valid."""
        state = self._links[peer.link]
        if not state.may_show:
            peer.report("repeated")
            return None
        state.may_show -= 1
        return self._certified(peer, frame)

    def _say_hello(self, peer: Peer) -> None:
        """A validator that has left is shown no later block than its own last."""
        store, left_at = self._chain.store, self._directory.last_heights.get(peer.link)
        head = store.block(store.height if left_at is None else min(left_at, store.height))
        header, certificate = (head.header.encode(), head.certificate) if head else (b"", b"")
        known = len(self._chain.validator_history.changes)
        hello = frames.Hello(header, certificate, peer.heard_at, peer.proof, known, self._epoch)
        self._send(peer.link, frames.encode(hello))

    def _check_waiting(self, peer: Peer, state: _Link) -> None:
        hello = state.waiting
        if hello is None or hello.changes > len(self._chain.validator_history.changes):
            return
        state.waiting, height = None, 0
        if hello.epoch > hello.changes:
            peer.report("malformed")
            return
        if state.proved:
            stage, earlier = ((h.changes, h.epoch) for h in (hello, state.proved[1]))
            if stage == earlier:
                peer.report("malformed")
            # A short frame can overtake a long one.
            if stage <= earlier:
                return
            state.may_show += 1
        if hello.header:
            if (header := self._certified(peer, hello)) is None:
                return
            height = header.height
        if peer.height is None:
            logger.info("linked to %s, which is at height %d", peer.name, height)
        state.proved, peer.height = (height, hello), max(height, state.claimed)
        self._on_proved(peer, height, hello)

    def _certified(self, peer: Peer, frame: frames.Hello | frames.Certified) -> Header | None:
        try:
            return self._chain.validator_history.certified_header(frame.header, frame.certificate)
        except InvalidBlock:
            peer.report("bad-block")
            return None


class ChangeNews:
    """The changes of validators, as the links tell them to a node that has slept through some."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain

    def count(self) -> int:
        return len(self._chain.validator_history.changes)

    def item(self, number: int) -> bytes:
        return msgspec.msgpack.encode(self._chain.validator_history.changes[number])

    def take(self, item: bytes) -> bool:
        try:
            return self._chain.learn([msgspec.msgpack.decode(item, type=Change)])
        except (InvalidBlock, *UNDECODABLE):
            return False

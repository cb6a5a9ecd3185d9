"""What a test needs to speak for node 3's lane."""

import os

from bbext_chain.core import wire
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import Label
from bbext_chain.lanes.machine import Lanes
from bbext_chain.lanes.messages import Ready, Vouch, Whole
from bbext_chain.ledger.transaction import Kind, pack_batch
from bbext_node import frames
from bbext_node.validator.context import ValidatorContext
from tests.harness import Author

FAULTY = 3
HONEST = (0, 1, 2)


def said(net, kind, source=None, target=None):
    """The messages of the lanes of this kind that have been sent."""
    packets = (wire.split(frame.data)[1] for frame in net.frames(frames.Lane, source, target))
    return [m for body in packets if isinstance(m := wire.decode(Lanes.messages, body), kind)]


def faults(net):
    return {fault for i in HONEST for fault in net.nodes[i].peers[FAULTY].faults}


async def writer(net):
    """A key that has been granted access."""
    author = Author(net.home, SigningKey(os.urandom(32)))
    await administer(net, author, Kind.GRANT)
    return author


async def administer(net, author, kind):
    tx = net.author.sign(author.key.public, kind)
    await net.nodes[1].chain.accept([tx])
    assert await net.nodes[1].chain.wait_for([tx.id], 30)


class Lane:
    """A stream of node 3 that its own node knows nothing of."""

    def __init__(self, net, stream=1):
        net.faulty = {FAULTY}
        self._net = net
        self._context = ValidatorContext.of_founder(net.homes[FAULTY])
        self._stream = stream
        self._next = 0

    def tell(self, message, to=HONEST):
        for node in to:
            self._net.inject(FAULTY, node, frames.Lane(memoryview(wire.encode((), message))))

    def inline(self, transactions=(), to=HONEST):
        batch, context = pack_batch(tx.raw for tx in transactions), self._context.lane_context
        label = self._label(batch, entries.inline_commitment(batch))
        signature = {FAULTY: entries.sign(context, label, inline=True)}
        self.tell(Ready(entries.make_entry(context, label, signature, batch)), to)

    def send(self, transactions, to=HONEST):
        if self._next == 0:
            self.inline()
        batch = pack_batch(tx.raw for tx in transactions)
        encoded = self._context.lane_suite.encode(self._net.genesis.committee, batch)
        label = self._label(batch, encoded.commitment)
        self.tell(Whole(label, batch), to)
        return label

    async def certify(self, label, within=30):
        context = self._context.lane_context

        def signatures():
            vouches = {i: said(self._net, Vouch, i, FAULTY) for i in HONEST}
            found = {i: v.signature for i in HONEST for v in vouches[i] if v.label == label}
            return dict(list(found.items())[:2]) if len(found) >= 2 else None

        await self._net.until(signatures, within)
        own = {FAULTY: entries.sign(context, label)}
        return entries.make_entry(context, label, signatures() | own)

    def _label(self, batch, commitment):
        self._next += 1
        height = self._net.height(0)
        return Label(FAULTY, self._stream, self._next - 1, height, len(batch), commitment)

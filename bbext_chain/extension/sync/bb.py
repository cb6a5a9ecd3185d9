"""Synchronous Byzantine broadcast of a long value, t < n/2: the protocol of the paper's appendix.

The sender sends the value to all and broadcasts its commitment (z). The rest is the agreement's:
a vote on being happy, then shards. A party that the sender left out votes 0, and does not wait.
"""

from typing import Any

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.step import Step
from bbext_chain.extension.blocks import Shard
from bbext_chain.extension.sync.inbox import Value, require_no_value, require_sender
from bbext_chain.extension.sync.scripted import Result, Script
from bbext_chain.extension.sync.shards import COMMITMENT, HAPPY, Need, ShardRounds, SyncSuite


class SyncByzantineBroadcast(ShardRounds):
    """Every party starts with an input, which is None but at the sender."""

    messages = (Shard, Value, Need)

    def __init__(self, context: Context, suite: SyncSuite, sender: PartyId) -> None:
        context.committee.require_faults_below(2)
        super().__init__(context, suite)
        self._sender = require_sender(self.committee, sender)
        self.children[COMMITMENT] = suite.broadcast(context.child(COMMITMENT), sender)
        self.children[HAPPY] = suite.agreement(context.child(HAPPY))

    def on_message(self, peer: PartyId, message: Any) -> Step[Result]:
        if isinstance(message, Value):
            return self.inbox.add_value(peer, message, self._sender, self.suite.max_value)
        return super().on_message(peer, message)

    def script(self, value: Result) -> Script:
        if self.me == self._sender:
            own = self.encode(value)
            yield Step.send(self.context.others, Value(own.value))
            agreed = yield {COMMITMENT: own.commitment}
            return (yield from self.settle(agreed[COMMITMENT], own))
        require_no_value(value, self.me, self._sender)
        agreed = yield {COMMITMENT: None}
        received = self.inbox.value_from(self._sender)
        candidate = None if received is None else self.encode(received)
        return (yield from self.settle(agreed[COMMITMENT], candidate))

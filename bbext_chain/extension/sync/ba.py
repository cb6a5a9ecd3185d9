"""Synchronous Byzantine agreement on a long value, t < n/2.

Parties agree on a commitment (z), then on whether they are *happy*: hold the value behind it. If
1 wins, an honest party is happy, and two rounds of shards take its value to all. Otherwise all
output None (the paper's ⊥). So the output is an honest party's input or None.
"""

from bbext_chain.core.committee import Context
from bbext_chain.extension.blocks import Shard
from bbext_chain.extension.sync.scripted import Result, Script
from bbext_chain.extension.sync.shards import COMMITMENT, HAPPY, Need, ShardRounds, SyncSuite


class SyncByzantineAgreement(ShardRounds):
    messages = (Shard, Need)

    def __init__(self, context: Context, suite: SyncSuite) -> None:
        context.committee.require_faults_below(2)
        super().__init__(context, suite)
        for key in (COMMITMENT, HAPPY):
            self.children[key] = suite.agreement(context.child(key))

    def script(self, value: Result) -> Script:
        own = self.encode(value)
        agreed = yield {COMMITMENT: own.commitment}
        return (yield from self.settle(agreed[COMMITMENT], own))

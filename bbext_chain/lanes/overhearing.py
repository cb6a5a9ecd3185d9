"""Entries made from overheard vouches, one message delay before their author could send them.

Where parties send their vouches to everyone, each can put the certificate together itself. It does
so only once all that it is linked with have vouched, so such an entry never leads to a repair. In
any other case the author's entry comes as usual.
"""

from collections import OrderedDict, defaultdict

from bbext_chain.core.committee import Context, PartyId
from bbext_chain.core.step import NOTHING, Fault, Step
from bbext_chain.lanes import entries
from bbext_chain.lanes.entries import Entry, Label
from bbext_chain.lanes.messages import Host, Vouch

_KEPT_VOUCHES = 64
"""Of each party. One batch's vouches come within a moment, and a forgotten one costs a delay."""


class Overhearing:
    def __init__(self, context: Context, host: Host) -> None:
        self._context = context
        self._host = host
        self._heard: defaultdict[PartyId, OrderedDict[Label, bytes]] = defaultdict(OrderedDict)

    def on_vouch(self, peer: PartyId, vouch: Vouch) -> Step[Entry]:
        """Take a vouch for another author's batch, and output the entry if that was the last."""
        context, label, heard = self._context, vouch.label, self._heard[peer]
        heard[label] = vouch.signature
        if len(heard) > _KEPT_VOUCHES:
            heard.popitem(last=False)
        awaited = {context.me, *filter(self._host.can_send, context.others)}
        quorum = context.committee.quorum
        if len(awaited) < quorum or not all(label in self._heard[party] for party in awaited):
            return NOTHING
        # This party's own vouch is used up here, so a batch's signatures are verified only once.
        vouches = {party: self._heard[party].pop(label) for party in sorted(awaited)}
        signatures = dict(list(vouches.items())[:quorum])
        for party, signature in signatures.items():
            if party != context.me and not entries.is_signed(context, party, label, signature):
                return Step.fault(party, Fault.BAD_SIGNATURE)
        return Step.output(entries.make_entry(context, label, signatures))

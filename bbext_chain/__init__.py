"""Byzantine broadcast and agreement on long values, and the ledger rules built on them.

The names here, in `bbext_chain.paper` and in `bbext_chain.sim` are supported for good. Every other
module is private.
"""

from bbext_chain.consensus.engine import Decision, Proposal, Wanted
from bbext_chain.core.committee import Committee, Context
from bbext_chain.core.machine import Machine
from bbext_chain.core.party import Effects, Party
from bbext_chain.core.step import NOTHING, Fault, Message, Step, Timer, Wait
from bbext_chain.core.votes import Votes
from bbext_chain.core.wire import Short
from bbext_chain.crypto.keys import deal
from bbext_chain.extension.async_ba import ByzantineAgreement
from bbext_chain.extension.async_rb import ReliableBroadcast
from bbext_chain.extension.suite import Suite
from bbext_chain.ledger.application import Application, BlockInput, Outcome, State
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.transaction import Rejected, Transaction
from bbext_chain.registry import make_accumulator, make_suite

__all__ = [
    "NOTHING",
    "Application",
    "BlockInput",
    "ByzantineAgreement",
    "Committee",
    "Context",
    "Decision",
    "Effects",
    "Fault",
    "Genesis",
    "Machine",
    "Message",
    "Outcome",
    "Party",
    "Proposal",
    "Rejected",
    "ReliableBroadcast",
    "Short",
    "State",
    "Step",
    "Suite",
    "Timer",
    "Transaction",
    "Votes",
    "Wait",
    "Wanted",
    "deal",
    "make_accumulator",
    "make_suite",
]

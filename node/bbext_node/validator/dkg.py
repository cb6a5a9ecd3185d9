"""Does this node's part in an approved change: it deals, multiplies the powers, and acknowledges.

It keeps nothing but what the chain shows, so it carries on after a crash at any point. Its secrets
are drawn, used and forgotten in one step.
"""

import logging
import os

import trio

from bbext_chain.crypto import dealing, powers
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger import council, motions
from bbext_chain.ledger.council import DkgSession
from bbext_chain.ledger.motions import Acknowledge, Complain, Deal, Motion, Multiply
from bbext_chain.ledger.transaction import NONCE_BYTES, Rejected, Transaction
from bbext_node.chain.chain import Chain
from bbext_node.sync.forwarding import Forwarder

_TURN_SECONDS = 1.0
"""How long each member has to multiply the powers before the next one tries too."""
_RESEND_SECONDS = 10.0

logger = logging.getLogger(__name__)


class DkgParticipant:
    def __init__(self, chain: Chain, key: SigningKey, forwarder: Forwarder) -> None:
        self._chain = chain
        self._key = key
        self._forwarder = forwarder
        self._verdicts: dict[tuple[bytes, int], bool] = {}
        self._turns_from: tuple[object, float] = None, 0.0

    async def run(self) -> None:
        while True:
            dkg_session = council.dkg_session(self._chain.store)
            is_current = self._chain.epochs.is_in_newest
            if not (dkg_session and is_current and self._key.public in dkg_session.keys):
                self._verdicts.clear()
                await self._chain.grown.wait()
                continue
            me = dkg_session.keys.index(self._key.public)
            due = self._turn(dkg_session, me)
            if duties := self._duties(dkg_session, me, trio.current_time() >= due):
                await self._perform(dkg_session.id, duties)
            else:
                await self._chain.grown.wait(due)

    def _turn(self, dkg_session: DkgSession, me: int) -> float:
        """When to multiply. Of two contributions to the same powers, only the first counts."""
        done = (*dkg_session.multipliers, *dkg_session.barred)
        if me in done or not dkg_session.wants_powers(self._chain.genesis):
            return float("inf")
        if self._turns_from[0] != (stage := (dkg_session.id, dkg_session.multipliers)):
            self._turns_from = stage, trio.current_time()
        last = dkg_session.multipliers[-1] if dkg_session.multipliers else -1
        return self._turns_from[1] + _TURN_SECONDS * ((me - last - 1) % dkg_session.committee.n)

    def _duties(self, dkg_session: DkgSession, me: int, multiply: bool) -> list[Motion]:
        context, t = council.context(self._chain.genesis, dkg_session.id), dkg_session.committee.t
        takes_complaints = council.takes_complaints(self._chain.store)
        duties: list[Motion] = []
        if dkg_session.wants_dealings and me not in (*dkg_session.dealers, *dkg_session.barred):
            dealt = dealing.make_dealing(
                context, self._key, dkg_session.keys, t, os.urandom, contestable=takes_complaints
            )
            duties.append(Deal(dkg_session.id, dealt))
        if multiply:
            previous = self._chain.store.fact(council.POWERS)
            contribution = powers.contribute(context, self._key, previous, os.urandom)
            duties.append(Multiply(dkg_session.id, len(dkg_session.multipliers), contribution))
        true = frozenset(d for d in dkg_session.dealers if self._is_true(dkg_session, me, d))
        if takes_complaints and me not in dkg_session.barred:
            false = [dealer for dealer in dkg_session.unbarred_dealers if dealer not in true]
            duties += (self._complaint(dkg_session, dealer) for dealer in false)
        if len(true) > t and true != set(dkg_session.acknowledged.get(me, ())):
            duties.append(Acknowledge(dkg_session.id, true))
        return duties

    def _complaint(self, session: DkgSession, dealer: int) -> Complain:
        context = council.context(self._chain.genesis, session.id)
        dealt, key = self._chain.store.fact(council.dealing_name(dealer)), session.keys[dealer]
        n, t = session.committee.n, session.committee.t
        complaint = dealing.make_complaint(context, key, dealt, n, t, self._key, os.urandom)
        return Complain(session.id, dealer, complaint)

    def _is_true(self, dkg_session: DkgSession, me: int, dealer: int) -> bool:
        if (dkg_session.id, dealer) not in self._verdicts:
            context = council.context(self._chain.genesis, dkg_session.id)
            dealt, key = (
                self._chain.store.fact(council.dealing_name(dealer)),
                dkg_session.keys[dealer],
            )
            n, t = dkg_session.committee.n, dkg_session.committee.t
            try:
                dealing.open_share(context, key, dealt, n, t, me, self._key)
                self._verdicts[dkg_session.id, dealer] = True
            except dealing.BadDealing as error:
                logger.warning("the validator with key %s is faulty: %s", key.hex(), error)
                self._verdicts[dkg_session.id, dealer] = False
        return self._verdicts[dkg_session.id, dealer]

    async def _perform(self, proposal: bytes, duties: list[Motion]) -> None:
        """Each is signed once, or copies would pile up while the chain stands still."""
        chain = self._chain
        transactions = [
            motions.sign(self._key, chain.genesis.chain_id, os.urandom(NONCE_BYTES), duty)
            for duty in duties
        ]
        ids = [tx.id for tx in transactions]
        while (current := council.dkg_session(chain.store)) and current.id == proposal:
            async with trio.open_nursery() as nursery:
                if self._key.public in chain.epochs.current.keys:
                    nursery.start_soon(self._queue, transactions)
                else:
                    nursery.start_soon(
                        self._forwarder.deliver, lambda: transactions, chain.tip.height
                    )
                committed = await chain.wait_for(ids, _RESEND_SECONDS)
                nursery.cancel_scope.cancel()
            if len(committed) == len(ids):
                return

    async def _queue(self, transactions: list[Transaction]) -> None:
        while True:
            try:
                return await self._chain.accept(transactions)
            except Rejected:
                # A block makes room in a full mempool, and this comes before any client's retry.
                await self._chain.grown.wait()

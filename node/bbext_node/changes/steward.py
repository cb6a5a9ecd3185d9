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
from bbext_chain.ledger.council import Preparation
from bbext_chain.ledger.motions import Acknowledge, Deal, Motion, Multiply
from bbext_chain.ledger.transaction import NONCE_BYTES, Rejected, Transaction
from bbext_node.changes.courier import Courier
from bbext_node.ledger.chain import Chain

_TURN_SECONDS = 1.0
"""How long each member has to multiply the powers before the next one tries too."""
_RESEND_SECONDS = 10.0

logger = logging.getLogger(__name__)


class Steward:
    def __init__(self, chain: Chain, key: SigningKey, courier: Courier) -> None:
        self._chain = chain
        self._key = key
        self._courier = courier
        self._verdicts: dict[tuple[bytes, int], bool] = {}
        self._turns_from: tuple[object, float] = None, 0.0

    async def run(self) -> None:
        while True:
            preparation = council.preparation(self._chain.store)
            is_current = self._chain.is_current
            if not (preparation and is_current and self._key.public in preparation.keys):
                self._verdicts.clear()
                await self._chain.grown.wait()
                continue
            me = preparation.keys.index(self._key.public)
            due = self._turn(preparation, me)
            if duties := self._duties(preparation, me, trio.current_time() >= due):
                await self._perform(preparation.id, duties)
            else:
                await self._chain.grown.wait(due)

    def _turn(self, preparation: Preparation, me: int) -> float:
        """When to multiply. Of two contributions to the same powers, only the first counts."""
        done = (*preparation.multipliers, *preparation.barred)
        if me in done or not preparation.wants_powers(self._chain.genesis):
            return float("inf")
        if self._turns_from[0] != (stage := (preparation.id, preparation.multipliers)):
            self._turns_from = stage, trio.current_time()
        last = preparation.multipliers[-1] if preparation.multipliers else -1
        return self._turns_from[1] + _TURN_SECONDS * ((me - last - 1) % preparation.committee.n)

    def _duties(self, preparation: Preparation, me: int, multiply: bool) -> list[Motion]:
        context, t = council.context(self._chain.genesis, preparation.id), preparation.committee.t
        duties: list[Motion] = []
        if preparation.wants_dealings and me not in (*preparation.dealers, *preparation.barred):
            dealt = dealing.make_dealing(context, self._key, preparation.keys, t, os.urandom)
            duties.append(Deal(preparation.id, dealt))
        if multiply:
            previous = self._chain.store.fact(council.POWERS)
            contribution = powers.contribute(context, self._key, previous, os.urandom)
            duties.append(Multiply(preparation.id, len(preparation.multipliers), contribution))
        true = frozenset(d for d in preparation.dealers if self._is_true(preparation, me, d))
        if len(true) > t and true != set(preparation.acknowledged.get(me, ())):
            duties.append(Acknowledge(preparation.id, true))
        return duties

    def _is_true(self, preparation: Preparation, me: int, dealer: int) -> bool:
        if (preparation.id, dealer) not in self._verdicts:
            context = council.context(self._chain.genesis, preparation.id)
            dealt, key = (
                self._chain.store.fact(council.dealing_name(dealer)),
                preparation.keys[dealer],
            )
            n, t = preparation.committee.n, preparation.committee.t
            try:
                dealing.open_share(context, key, dealt, n, t, me, self._key)
                self._verdicts[preparation.id, dealer] = True
            except dealing.BadDealing as error:
                logger.warning("the validator with key %s is faulty: %s", key.hex(), error)
                self._verdicts[preparation.id, dealer] = False
        return self._verdicts[preparation.id, dealer]

    async def _perform(self, proposal: bytes, duties: list[Motion]) -> None:
        """Each is signed once, or copies would pile up while the chain stands still."""
        chain = self._chain
        transactions = [
            motions.sign(self._key, chain.genesis.chain_id, os.urandom(NONCE_BYTES), duty)
            for duty in duties
        ]
        ids = [tx.id for tx in transactions]
        while (current := council.preparation(chain.store)) and current.id == proposal:
            async with trio.open_nursery() as nursery:
                if self._key.public in chain.roster.keys:
                    nursery.start_soon(self._queue, transactions)
                else:
                    nursery.start_soon(
                        self._courier.deliver, lambda: transactions, chain.tip.height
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

"""This node's part in the distributed key generation (DKG) of an approved change of validators.

It deals, multiplies the powers, and acknowledges each dealer or complains of it, as
`bbext_chain/ledger/changes.py` describes. It keeps nothing but what the chain shows, so it carries
on after a crash at any point. Its secrets are drawn, used and forgotten in one step.

Acknowledgements let the change take effect, after which the old validators leave. So a node holds
its own back until it could vote: it has the chain's blocks, and its application has run them.
"""

import logging
import math
import os
from collections.abc import Sequence

import trio

from bbext_chain.crypto import dealing, powers
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger import council, motions
from bbext_chain.ledger.council import DkgSession
from bbext_chain.ledger.motions import Acknowledge, Complain, Deal, DkgMotion, Multiply
from bbext_chain.ledger.transaction import NONCE_BYTES, Rejected, Transaction
from bbext_node import tuning
from bbext_node.chain.chain import Chain
from bbext_node.chain.hosted import Executor
from bbext_node.directory import Directory
from bbext_node.sync.forwarding import Forwarder

logger = logging.getLogger(__name__)


class DkgParticipant:
    def __init__(
        self,
        chain: Chain,
        key: SigningKey,
        forwarder: Forwarder,
        directory: Directory,
        executor: Executor | None,
    ) -> None:
        self._chain = chain
        self._key = key
        self._curve = chain.genesis.curve
        self._forwarder = forwarder
        self._directory = directory
        self._executor = executor
        self._logged: set[str] = set()
        """The reasons for holding back that the log has given for this session."""
        self._verdicts: dict[tuple[bytes, int], bool] = {}
        """By session and dealer, whether this node's share is true."""
        self._powers_seen: tuple[object, float] = None, 0.0
        """The session's latest powers, and when this node first saw them."""

    async def run(self) -> None:
        chain = self._chain
        while True:
            session = council.dkg_session(chain.store)
            if not (session and chain.epochs.is_in_newest and self._key.public in session.keys):
                self._verdicts.clear()
                self._logged.clear()
                await chain.grown.wait()
                continue
            me = session.keys.index(self._key.public)
            if unchecked := [
                d for d in self._dealers(session) if (session.id, d) not in self._verdicts
            ]:
                # One at a time, since among a hundred members they take most of a second in all.
                self._check_share(session, me, unchecked[0])
                await trio.lowlevel.checkpoint()
                continue
            due = self._time_to_multiply(session, me)
            duties = self._duties(session, me, trio.current_time() >= due)
            if any(isinstance(duty, Acknowledge) for duty in duties) and self._holds_back():
                duties = [duty for duty in duties if not isinstance(duty, Acknowledge)]
                due = min(due, trio.current_time() + tuning.DKG_POLL_SECONDS)
            if duties:
                await self._submit(session.id, duties)
            else:
                await chain.grown.wait(due)

    def _holds_back(self) -> bool:
        """Whether this node could not vote yet. The log says why, once."""
        validator_set, far = (
            self._chain.epochs.current,
            self._chain.tip.height + tuning.DKG_NEAR_BLOCKS + 1,
        )
        peers = self._directory.of(validator_set).values()
        # A faulty peer can claim any height, so it takes t + 1 to say that this node is behind.
        if sum(peer.has_reached(far) for peer in peers) >= validator_set.committee.one_honest:
            reason = "it has fetched the chain's blocks"
        elif self._executor and not self._executor.is_ready():
            reason = "its application is connected and has run the chain's blocks"
        else:
            return False
        if reason not in self._logged:
            self._logged.add(reason)
            logger.info("the change of validators cannot count on this node until %s", reason)
        return True

    def _time_to_multiply(self, session: DkgSession, me: int) -> float:
        """Members go one after another, as only the first contribution to given powers counts."""
        done = (*session.multipliers, *session.barred)
        if me in done or not session.wants_powers(self._chain.genesis):
            return math.inf
        if self._powers_seen[0] != (latest := (session.id, session.multipliers)):
            self._powers_seen = latest, trio.current_time()
        last = session.multipliers[-1] if session.multipliers else -1
        return self._powers_seen[1] + tuning.DKG_STAGGER_SECONDS * (
            (me - last - 1) % session.committee.n
        )

    def _duties(self, session: DkgSession, me: int, multiply: bool) -> list[DkgMotion]:
        """Return the motions that the session still needs from this node."""
        context, t = council.context(self._chain.genesis, session.id), session.committee.t
        takes_complaints = council.takes_complaints(self._chain.store)
        duties: list[DkgMotion] = []
        if session.wants_dealings and me not in (*session.dealers, *session.barred):
            dealt = dealing.make_dealing(
                context,
                self._key,
                session.keys,
                t,
                os.urandom,
                curve=self._curve,
                contestable=takes_complaints,
            )
            duties.append(Deal(session.id, dealt))
        if multiply:
            previous = self._chain.store.fact(council.POWERS)
            contribution = powers.contribute(context, self._key, previous, os.urandom, self._curve)
            duties.append(Multiply(session.id, len(session.multipliers), contribution))
        dealers = self._dealers(session)
        true = frozenset(dealer for dealer in dealers if self._verdicts[session.id, dealer])
        if takes_complaints and me not in session.barred:
            false = [dealer for dealer in dealers if dealer not in true]
            duties += (self._complaint(session, dealer) for dealer in false)
        if len(true) > t and true != set(session.acknowledged.get(me, ())):
            duties.append(Acknowledge(session.id, true))
        return duties

    def _dealers(self, session: DkgSession) -> Sequence[int]:
        """Return the dealers whose shares can make up the coin, as the session stands."""
        takes_complaints = council.takes_complaints(self._chain.store)
        return session.leading_dealers if takes_complaints else session.dealers

    def _check_share(self, session: DkgSession, me: int, dealer: int) -> None:
        """Note whether this node's share from `dealer` opens and matches the commitments."""
        context, key = council.context(self._chain.genesis, session.id), session.keys[dealer]
        dealt = self._chain.store.fact(council.dealing_name(dealer))
        n, t = session.committee.n, session.committee.t
        try:
            dealing.open_share(context, key, dealt, n, t, me, self._key, self._curve)
            self._verdicts[session.id, dealer] = True
        except dealing.BadDealing as error:
            logger.warning("the validator with key %s is faulty: %s", key.hex(), error)
            self._verdicts[session.id, dealer] = False

    def _complaint(self, session: DkgSession, dealer: int) -> Complain:
        context, key = council.context(self._chain.genesis, session.id), session.keys[dealer]
        dealt = self._chain.store.fact(council.dealing_name(dealer))
        n, t = session.committee.n, session.committee.t
        complaint = dealing.make_complaint(
            context, key, dealt, n, t, self._key, os.urandom, self._curve
        )
        return Complain(session.id, dealer, complaint)

    async def _submit(self, proposal: bytes, duties: list[DkgMotion]) -> None:
        """Hand these in until they have committed or the session is over.

        Each is signed once, or copies would pile up while the chain stands still.
        """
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
                committed = await chain.wait_for(ids, tuning.DKG_RESEND_SECONDS)
                nursery.cancel_scope.cancel()
            if len(committed) == len(ids):
                return

    async def _queue(self, transactions: list[Transaction]) -> None:
        """Put them in the mempool one by one, since it may have room for no more."""
        for tx in transactions:
            while True:
                try:
                    await self._chain.accept([tx])
                    break
                except Rejected:
                    # A block makes room, and this comes before any client's retry.
                    await self._chain.grown.wait()

"""The keys and protocol settings with which a node acts as a validator in one epoch."""

import logging
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import Self

from bbext_chain import registry
from bbext_chain.consensus.engine import ENGINE_OVERHEAD, Engine
from bbext_chain.consensus.timestamps import build_engine
from bbext_chain.core.clock import Clock
from bbext_chain.core.committee import Committee, Context, PartyId
from bbext_chain.crypto import dealing, powers
from bbext_chain.crypto.keys import Keyring
from bbext_chain.extension.suite import Mode, Suite
from bbext_chain.ledger import council, rules
from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.facts import LedgerState
from bbext_chain.ledger.genesis import lane_mode, max_payload_bytes
from bbext_chain.ledger.validators import ValidatorSet
from bbext_node.clock import NetworkClock
from bbext_node.home.folder import TLS_KEY, NodeHome

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ValidatorContext:
    home: NodeHome
    validator_set: ValidatorSet
    me: PartyId
    keyring: Keyring
    suite: Suite
    clock: NetworkClock = field(default_factory=NetworkClock)

    @classmethod
    def of_founder(cls, home: NodeHome) -> Self:
        """Return the context of a validator in genesis, for the first epoch."""
        assert home.keyring
        founders = ValidatorSet.founding(home.genesis)
        return cls(home, founders, founders.keys.index(home.key.public), home.keyring, home.suite)

    @classmethod
    def open(
        cls, home: NodeHome, validator_set: ValidatorSet, state: LedgerState, clock: NetworkClock
    ) -> Self | None:
        """Return the context for the block after `state`, if this node is in `validator_set`.

        After a change, the share of the coin is opened from the chain, so no node has to store it.
        """
        if (me := validator_set.index(home.key.public)) is None:
            return None
        if (keys := council.keys(state)) is None:
            return replace(cls.of_founder(home), clock=clock)
        if validator_set.members[me].certificate != home.certificate.hex():
            raise DocumentError(
                f"{home.folder / TLS_KEY} does not hold the certificate on the card of node {me}"
            )
        share, suite = _coin_share(home, validator_set, me, keys), home.suite
        if keys.powers:
            accumulator_key = powers.accumulator_key(keys.powers, home.genesis.curve)
            accumulator = registry.make_accumulator(home.genesis.accumulator, accumulator_key)
            suite = replace(suite, accumulator=accumulator)
        keyring = Keyring(validator_set.keys, keys.coin, home.key, share, home.genesis.curve)
        return cls(home, validator_set, me, keyring, suite, clock)

    @property
    def committee(self) -> Committee:
        return self.validator_set.committee

    @property
    def lane_context(self) -> Context:
        """Its name is the signing domain of lanes. That names the epoch, and is no height's."""
        name = self.home.genesis.chain_id
        if self.validator_set.number:
            name = sha256(name + self.validator_set.digest).digest()
        return Context(self.committee, self.me, name, self.keyring)

    @property
    def lane_suite(self) -> Suite:
        return replace(self.suite, mode=Mode(lane_mode(self.home.genesis)))

    def make_engine(self, height: int, version: int) -> Engine:
        """Make the engine for a height, under that version of the rules."""
        genesis = self.home.genesis
        name = genesis.chain_id + height.to_bytes(8)
        room = max_payload_bytes(genesis, version)
        if version >= rules.EVERY_LANE:
            room = rules.proposal_room(self.committee, version)
        suite = replace(self.suite, max_value=room + ENGINE_OVERHEAD)
        clock = Clock() if version >= rules.TRUE_TIME else None
        context = Context(self.committee, self.me, name, self.keyring, clock)
        return build_engine(self.home.engine, context, suite, height)


def _coin_share(
    home: NodeHome, validator_set: ValidatorSet, me: PartyId, keys: council.Keys
) -> int | None:
    context, committee = council.context(home.genesis, keys.proposal), validator_set.committee
    n, t, curve, shares = committee.n, committee.t, home.genesis.curve, []
    for dealer, dealt in keys.dealings.items():
        dealer_key = validator_set.keys[dealer]
        try:
            shares.append(dealing.open_share(context, dealer_key, dealt, n, t, me, home.key, curve))
        except dealing.BadDealing as error:
            logger.warning(
                "node %d is faulty: %s. This node votes, but has no share of the coin until the "
                "next change of validators",
                dealer,
                error,
            )
            return None
    return dealing.joint_share(shares, curve)

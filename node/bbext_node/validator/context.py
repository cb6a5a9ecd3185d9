"""What a node needs in order to act as one of a set of validators."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Self

from bbext_chain import registry
from bbext_chain.consensus.engine import ENGINE_OVERHEAD, Engine, EngineFactory
from bbext_chain.core.committee import Committee, Context
from bbext_chain.crypto import dealing, powers
from bbext_chain.crypto.keys import Keyring
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.extension.suite import Mode, Suite
from bbext_chain.ledger import council
from bbext_chain.ledger.genesis import Genesis, lane_mode, max_payload_bytes
from bbext_chain.ledger.validators import ValidatorSet

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ValidatorContext:
    me: int
    keyring: Keyring
    make_engine: Callable[[int, int], Engine]
    """For a height, and the version of the rules there."""
    lane_context: Context
    lane_suite: Suite

    @property
    def committee(self) -> Committee:
        return self.lane_context.committee

    @classmethod
    def of(
        cls,
        genesis: Genesis,
        validator_set: ValidatorSet,
        keyring: Keyring,
        engine: EngineFactory,
        suite: Suite,
    ) -> Self:
        me, chain_id = validator_set.keys.index(keyring.signing_key.public), genesis.chain_id

        def make_engine(height: int, rules: int) -> Engine:
            context = Context(validator_set.committee, me, chain_id + height.to_bytes(8), keyring)
            limit = max_payload_bytes(genesis, rules) + ENGINE_OVERHEAD
            return engine(context, replace(suite, max_value=limit), height)

        # It is shorter than the name of any height, and no entry counts under another set.
        name = (
            sha256(chain_id + validator_set.digest).digest() if validator_set.number else chain_id
        )
        lanes = Context(validator_set.committee, me, name, keyring)
        return cls(me, keyring, make_engine, lanes, replace(suite, mode=Mode(lane_mode(genesis))))

    @classmethod
    def after_change(
        cls,
        genesis: Genesis,
        validator_set: ValidatorSet,
        keys: council.Keys,
        key: SigningKey,
        engine: EngineFactory,
        suite: Suite,
    ) -> Self:
        """The share of the coin is opened from the chain, so a node never has to store it."""
        keyring = Keyring(
            validator_set.keys, keys.coin, key, _coin_share(genesis, validator_set, keys, key)
        )
        if keys.powers:
            accumulator_key = powers.accumulator_key(keys.powers)
            accumulator = registry.make_accumulator(genesis.accumulator, accumulator_key)
            suite = replace(suite, accumulator=accumulator)
        return cls.of(genesis, validator_set, keyring, engine, suite)


def _coin_share(
    genesis: Genesis, validator_set: ValidatorSet, keys: council.Keys, key: SigningKey
) -> int | None:
    context, committee = council.context(genesis, keys.proposal), validator_set.committee
    me, shares = validator_set.keys.index(key.public), []
    for dealer, dealt in keys.dealings.items():
        try:
            shares.append(
                dealing.open_share(
                    context, validator_set.keys[dealer], dealt, committee.n, committee.t, me, key
                )
            )
        except dealing.BadDealing as error:
            logger.warning(
                "node %d is faulty: %s. This node votes, but has no share of the coin until the "
                "next change of validators",
                dealer,
                error,
            )
            return None
    return dealing.joint_share(shares)

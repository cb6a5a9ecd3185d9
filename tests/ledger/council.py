"""Plays all the validators of a ledger that has no network."""

import os

from bbext_chain.crypto import dealing, powers
from bbext_chain.crypto.signing import SigningKey
from bbext_chain.ledger import council, motions
from bbext_chain.ledger.block import encode_certificate, sign_vote
from bbext_chain.ledger.card import Card
from bbext_chain.ledger.motions import Acknowledge, Approve, Complain, Deal, Multiply, Propose
from bbext_chain.ledger.transaction import Kind, Transaction
from bbext_chain.ledger.validators import Change


def new_card(key=None, certificate=None, address="a.example:1"):
    key = key or SigningKey(os.urandom(32))
    return key, Card.make(key, certificate or os.urandom(9), address, "https://a.example:2")


class Council:
    """Signs as the validators, and runs each call as one block."""

    def __init__(self, founders, genesis, store, run):
        self.genesis, self.store, self.run = genesis, store, run
        self.founders = founders
        self.secrets = {key.public: key for key in founders}

    @property
    def validators(self):
        return [self.secrets[key] for key in council.validator_set(self.genesis, self.store).keys]

    @property
    def dkg_session(self):
        return council.dkg_session(self.store)

    def sign(self, key, motion):
        payload = motion if isinstance(motion, bytes) else motions.encode(motion)
        return Transaction.sign(
            key, self.genesis.chain_id, os.urandom(16), payload, Kind.VALIDATORS
        )

    def block(self, *moves):
        block = self.run([self.sign(*move) for move in moves])
        self.last_id = block.transactions[0].id if block.transactions else None
        return [outcome.code for outcome in block.outcomes]

    def approve(self, newcomers=0, remove=(), admins=None):
        cards = dict(new_card() for _ in range(newcomers))
        self.secrets |= {key.public: key for key in cards}
        validator_set, (first, *others) = (
            council.validator_set(self.genesis, self.store),
            self.validators,
        )
        self.block((first, Propose(validator_set.number, (*cards.values(),), remove, admins)))
        approval = Approve(self.last_id)
        self.block(*((key, approval) for key in others[: validator_set.committee.quorum - 1]))

    def member(self, index):
        return self.secrets[self.dkg_session.keys[index]]

    def deal(self, index, victims=()):
        """The shares of `victims` are sealed to a wrong key."""
        p, key = self.dkg_session, self.member(index)
        recipients = [key.public if i in victims else k for i, k in enumerate(p.keys)]
        context, contestable = (
            council.context(self.genesis, p.id),
            council.takes_complaints(self.store),
        )
        dealt = dealing.make_dealing(
            context, key, recipients, p.committee.t, os.urandom, contestable=contestable
        )
        return key, Deal(p.id, dealt)

    def complain(self, index, dealer):
        p, key = self.dkg_session, self.member(index)
        context, dealt = (
            council.context(self.genesis, p.id),
            self.store.fact(council.dealing_name(dealer)),
        )
        n, t = p.committee.n, p.committee.t
        made = dealing.make_complaint(context, p.keys[dealer], dealt, n, t, key, os.urandom)
        return key, Complain(p.id, dealer, made)

    def multiply(self, index):
        p, key, previous = self.dkg_session, self.member(index), self.store.fact(council.POWERS)
        made = powers.contribute(council.context(self.genesis, p.id), key, previous, os.urandom)
        return key, Multiply(p.id, len(p.multipliers), made)

    def acknowledge(self, members, dealers=(0, 1)):
        motion = Acknowledge(self.dkg_session.id, frozenset(dealers))
        return self.block(*((self.member(index), motion) for index in members))

    def make_keys(self):
        self.block(self.deal(0), self.deal(1))
        for index in range(2 if self.genesis.accumulator == "bilinear" else 0):
            self.block(self.multiply(index))

    def change(self, newcomers, remove):
        """Returns the certified change."""
        signers = self.validators
        self.approve(newcomers, remove)
        self.make_keys()
        self.acknowledge(range(len(self.dkg_session.members)))
        header, validator_set = self.run([]).header, council.validator_set(self.genesis, self.store)
        certificate = certify(signers, header).hex()
        return Change(
            header=header.encode().hex(), certificate=certificate, members=validator_set.members
        )


def certify(keys, header):
    return encode_certificate({i: sign_vote(key, header.hash) for i, key in enumerate(keys)})

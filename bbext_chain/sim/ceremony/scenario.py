"""One ceremony. It must stop and name a cheat, or else give keys that the cheats cannot use."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod
from random import Random

from bbext_chain.core.committee import Committee, PartyId
from bbext_chain.core.step import Fault
from bbext_chain.crypto import threshold
from bbext_chain.crypto.accumulator import Claim
from bbext_chain.crypto.bilinear import AccumulatorKey, BilinearAccumulator, generate_key
from bbext_chain.crypto.curves import Curve
from bbext_chain.crypto.signing import KEY_BYTES, SigningKey
from bbext_chain.ledger import rules
from bbext_chain.ledger.card import Card
from bbext_chain.ledger.ceremony import Ceremony, CeremonyError, version_for
from bbext_chain.ledger.documents import to_json
from bbext_chain.ledger.genesis import MIB, Genesis
from bbext_chain.ledger.terms import Terms
from bbext_chain.sim.ceremony.cheats import CHEATS, Cheat
from bbext_chain.sim.scenario import Case, Report, Scenario

_TOSS = b"a toss of the coin"


def simulated_ceremony(keys: Sequence[SigningKey], curve: Curve = Curve.BN254) -> Ceremony:
    terms = Terms(
        name="simulated",
        rules=rules.NEWEST,
        engine="fast",
        mode="relay",
        accumulator="bilinear",
        broadcast="bracha",
        agreement="mmr",
        app="kv",
        app_options={},
        max_value_bytes=MIB,
        max_proposal_bytes=2 * MIB,
        admins=[],
        writers=[],
        curve=curve,
    )
    cards = [Card.make(key, key.public, f"n{i}:1", f"http://n{i}") for i, key in enumerate(keys)]
    return Ceremony(version=version_for(terms), terms=terms, cards=cards)


class _Run:
    def __init__(self, case: Case) -> None:
        self.case, self.random = case, Random(case.seed)
        self.keys = [SigningKey(self.random.randbytes(KEY_BYTES)) for _ in range(case.nodes)]
        self.ceremony = simulated_ceremony(self.keys, list(Curve)[case.seed % len(Curve)])
        self.turns = self.random.sample(range(case.nodes), case.nodes)
        self.faulty = self.random.sample(self.turns, case.faulty)
        self.honest = sorted(set(self.turns) - set(self.faulty))
        # Most cheats do best when they have seen everything.
        if self.random.random() < 0.5:
            self.turns.sort(key=self.faulty.__contains__)
        self.cheats: list[Cheat] = []
        self.cheated = False
        self.bytes_sent: Counter[PartyId] = Counter()

    def play(self) -> Genesis:
        """The public checks give everyone the same, so they run only where a cheat has been."""
        ceremony, unchecked = self.ceremony, False
        for party in self.turns:
            if party in self.honest:
                if unchecked:
                    ceremony.check()
                ceremony.contribute(self.keys[party], self.random.randbytes)
            else:
                cheat = Cheat(ceremony, self.keys[party], self.honest[0], self.random)
                self.cheats.append(cheat)
                self.cheated |= CHEATS[self.case.adversary](cheat)
            unchecked = party in self.faulty
            self.bytes_sent[party] += len(to_json(ceremony))
        ceremony.check()
        for party in (*self.honest, *self.faulty):
            ceremony.sign(self.keys[party])
            self.bytes_sent[party] += len(to_json(ceremony))
        return ceremony.signed_genesis()

    def agree(self, genesis: Genesis) -> bool:
        """Whether a founder that has only the last file comes to the same chain."""
        return Ceremony.parse(to_json(self.ceremony)).signed_genesis().chain_id == genesis.chain_id

    def breaches(self, genesis: Genesis) -> Iterator[str]:
        joint, t, curve = bytes.fromhex(genesis.coin_key), genesis.committee.t, genesis.curve
        tosses = [threshold.sign(self.ceremony.coin_share(key), _TOSS, curve) for key in self.keys]
        for validator, toss in zip(genesis.validators, tosses, strict=True):
            if not threshold.verify(bytes.fromhex(validator.coin_key), _TOSS, toss, curve):
                yield "a share of the coin does not match its public key"

        def toss_of(parties: Sequence[PartyId]) -> bytes:
            return threshold.combine({party: tosses[party] for party in parties}, curve)

        if not threshold.verify(
            joint, _TOSS, toss_of(self.random.sample(self.honest, t + 1)), curve
        ):
            yield "t + 1 honest parties cannot toss the coin"
        assert genesis.accumulator_key is not None
        powers = tuple(map(bytes.fromhex, genesis.accumulator_key.powers[: len(tosses)]))
        key = AccumulatorKey(powers, bytes.fromhex(genesis.accumulator_key.g2_power))
        accumulator = BilinearAccumulator(key)
        commitment, witness = accumulator.accumulate(tosses)
        if not accumulator.verify(commitment, len(tosses), [Claim(0, tosses[0], witness(0))]):
            yield "the accumulator refuses a true witness"
        if self.cheats:
            constants = [cheat.polynomial[0] for cheat in self.cheats]
            guesses = [
                threshold.sign(secret, _TOSS, curve) for secret in (*constants, sum(constants))
            ]
            if any(
                threshold.verify(joint, _TOSS, g, curve) for g in (*guesses, toss_of(self.faulty))
            ):
                yield "the cheats can toss the coin"
            factors = [cheat.factor for cheat in self.cheats]
            trapdoors = (*factors, prod(factors) % curve.order)
            if any(generate_key(0, guess, curve).g2_power == key.g2_power for guess in trapdoors):
                yield "the cheats know the trapdoor"


def _run(case: Case) -> Report:
    run = _Run(case)
    named: tuple[PartyId, ...] = ()
    try:
        genesis = run.play()
    except CeremonyError as error:
        genesis, named = None, error.authors
    return Report(
        agreement=genesis is None or run.agree(genesis),
        validity=genesis is None or not run.cheated,
        termination=genesis is not None or (run.cheated and bool(named)),
        honest=run.honest,
        bytes_sent=run.bytes_sent,
        faults=[(run.honest[0], party, Fault.BAD_PROPOSAL) for party in named],
        also_broken=sorted(set(run.breaches(genesis))) if genesis else (),
    )


def _tune(case: Case, random: Random) -> Case:
    """Every turn costs 256 multiplications, so large committees are rare."""
    n = random.choices((4, 5, 7, 10, 13), (80, 5, 12, 2, 1))[0]
    t = Committee.of(n).t
    return replace(case, nodes=n, tolerate=t, faulty=t if case.faulty else 0)


SCENARIO = Scenario(
    run=_run, max_t=lambda n: Committee.of(n).t, adversaries=tuple(CHEATS), tune=_tune
)

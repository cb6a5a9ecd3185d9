"""What a faulty founder does with its turn. It signs all that it adds, so only the proofs tell."""

from collections.abc import Callable
from functools import reduce
from random import Random

from bbext_chain.crypto import dealing, knowledge, powers
from bbext_chain.crypto.signing import KEY_BYTES, SIGNATURE_BYTES, SigningKey
from bbext_chain.ledger.ceremony import Ceremony

_TRAILER = knowledge.PROOF_BYTES + SIGNATURE_BYTES


class Cheat:
    """Takes its turn by the rules, but with secrets that it keeps. A method then spoils that."""

    def __init__(self, ceremony: Ceremony, key: SigningKey, victim: int, random: Random) -> None:
        self._ceremony, self._key, self._victim, self._random = ceremony, key, victim, random
        self._context, self._curve = ceremony.fingerprint, ceremony.terms.curve
        self._group = self._curve.group
        self._earlier = list(ceremony.contributions)
        self._previous = bytes.fromhex(self._earlier[-1].powers) if self._earlier else b""
        self.polynomial = [self._scalar() for _ in range(ceremony.committee.t + 1)]
        self.factor = self._scalar()
        ceremony.contribute(key, random.randbytes)
        self._own = ceremony.contributions[-1]
        self._own.dealing = self._deal(self.polynomial).hex()
        self._own.powers = self._raise(self._previous).hex()

    def pool(self) -> bool:
        """Break no rule, and share every secret with the other cheats."""
        return False

    def stay_away(self) -> bool:
        self._ceremony.contributions.pop()
        return True

    def repeat(self) -> bool:
        self._ceremony.contributions.append(self._own)
        return True

    def false_share(self) -> bool:
        """Deal a polynomial that differs from the committed one at every party but itself."""
        constant, slope, *rest = self.polynomial
        own = self._ceremony.seat(self._own.author) + 1
        other = self._deal([(constant - own) % self._curve.order, slope + 1, *rest])
        end = len(self.polynomial) * self._curve.g2_bytes
        self._vouch_for_dealing(self._dealt[:end] + other[end:-_TRAILER])
        return True

    def sealed_noise(self) -> bool:
        """Spoil the share of one honest party alone."""
        committee, body = self._ceremony.committee, bytearray(self._dealt)
        start = len(self.polynomial) * self._curve.g2_bytes + KEY_BYTES
        body[start + self._victim * (len(body) - start) // committee.n] ^= 1
        self._vouch_for_dealing(bytes(body))
        return True

    def high_degree(self) -> bool:
        self._own.dealing = self._deal([*self.polynomial, self._scalar()]).hex()
        return True

    def rogue_key(self) -> bool:
        """Cancel the constant terms so far, so that the joint key is one that it knows."""
        group, size = self._group, self._curve.g2_bytes
        terms = (group.decode_g2(bytes.fromhex(p.dealing)[:size]) for p in self._earlier)
        rogue = reduce(group.add, map(group.neg, terms), group.mul(group.g2, self.polynomial[0]))
        self._vouch_for_dealing(group.encode_g2(rogue) + self._dealt[size:])
        return bool(self._earlier)

    def copy(self) -> bool:
        """Sign the dealing before it, proof and all, as its own."""
        if self._earlier:
            body = bytes.fromhex(self._earlier[-1].dealing)[:-SIGNATURE_BYTES]
            self._own.dealing = (body + self._key.sign(self._about_dealing(body))).hex()
        return bool(self._earlier)

    def zero_share(self) -> bool:
        """As the last dealer, make its own share zero, so that its public key is no point."""
        if self._ceremony.yet_to_contribute:
            return False
        self.polynomial[0] = (
            self.polynomial[0] - self._ceremony.coin_share(self._key)
        ) % self._curve.order
        self._own.dealing = self._deal(self.polynomial).hex()
        return True

    def fresh_powers(self) -> bool:
        """Throw away the factors before it, so that the trapdoor is its own."""
        self._vouch_for_powers(self._raise(b"")[:-_TRAILER], afresh=True)
        return bool(self._earlier)

    def uneven_powers(self) -> bool:
        body = bytearray(bytes.fromhex(self._own.powers)[:-_TRAILER])
        at = self._random.randrange(powers.POWERS) * self._curve.g1_bytes
        body[at : at + self._curve.g1_bytes] = self._group.encode_g1(self._group.g1)
        self._vouch_for_powers(bytes(body))
        return True

    def garbage(self) -> bool:
        self._vouch_for_dealing(self._random.randbytes(len(self._dealt)))
        return True

    @property
    def _dealt(self) -> bytes:
        return bytes.fromhex(self._own.dealing)[:-_TRAILER]

    def _scalar(self) -> int:
        return knowledge.random_scalar(self._random.randbytes, self._curve)

    def _choosing(self, scalars: list[int]) -> knowledge.Entropy:
        """Entropy from which these scalars are drawn first."""
        chosen = [(scalar - 1).to_bytes(64) for scalar in reversed(scalars)]
        return lambda count: chosen.pop() if chosen else self._random.randbytes(count)

    def _deal(self, polynomial: list[int]) -> bytes:
        recipients, degree = self._ceremony.keys, len(polynomial) - 1
        entropy = self._choosing(polynomial)
        return dealing.make_dealing(
            self._context, self._key, recipients, degree, entropy, self._curve
        )

    def _raise(self, previous: bytes) -> bytes:
        entropy = self._choosing([self.factor])
        return powers.contribute(self._context, self._key, previous, entropy, self._curve)

    def _about_dealing(self, body: bytes) -> bytes:
        return dealing.dealing_statement(self._context, self._key.public, body)

    def _about_powers(self, body: bytes) -> bytes:
        return powers.powers_statement(self._context, self._key.public, self._previous, body)

    def _vouch_for_dealing(self, body: bytes) -> None:
        statement, entropy = self._about_dealing(body), self._random.randbytes
        body += knowledge.prove(statement, self._group.g2, self.polynomial[0], entropy, self._curve)
        self._own.dealing = (body + self._key.sign(self._about_dealing(body))).hex()

    def _vouch_for_powers(self, body: bytes, afresh: bool = False) -> None:
        base = self._group.g2
        if self._previous and not afresh:
            base = self._group.decode_g2(
                powers.accumulator_key(self._previous, self._curve).g2_power
            )
        body += knowledge.prove(
            self._about_powers(body), base, self.factor, self._random.randbytes, self._curve
        )
        self._own.powers = (body + self._key.sign(self._about_powers(body))).hex()


CHEATS: dict[str, Callable[[Cheat], bool]] = {
    "silent": Cheat.stay_away,
    "pool": Cheat.pool,
    "repeat": Cheat.repeat,
    "false-share": Cheat.false_share,
    "sealed-noise": Cheat.sealed_noise,
    "high-degree": Cheat.high_degree,
    "rogue-key": Cheat.rogue_key,
    "copy": Cheat.copy,
    "zero-share": Cheat.zero_share,
    "fresh-powers": Cheat.fresh_powers,
    "uneven-powers": Cheat.uneven_powers,
    "garbage": Cheat.garbage,
}
"""Each says whether it has broken a rule. Some can do so only after another's turn."""

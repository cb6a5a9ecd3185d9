"""Which transactions enter a block.

A transaction stays out if it is malformed, forged, for another chain, or from a key that never had
access. Any other enters once, and ends with a result even if it fails, so a client whose
transaction was accepted learns what became of it. What a key stores while it may not write is its
*tail*. Its transactions stay out once that reaches `TAIL_BYTES`, or it could fill the disks.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from bbext_chain.crypto.curves import Curve
from bbext_chain.ledger import council, facts, rights, rules
from bbext_chain.ledger.facts import LedgerState
from bbext_chain.ledger.genesis import MIB, Genesis
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction, unpack_batch

TAIL_BYTES = MIB
LEAVER_TAIL_BYTES = 64 * MIB
"""The limit of a validator that has lost its write access by leaving. It is larger, because its
clients' bundles may still be under way."""

_LOOKUPS_PER_PAUSE = 64


class Admission:
    """Decides whether a transaction may enter a block. It never changes the state."""

    def __init__(self, genesis: Genesis, state: LedgerState) -> None:
        self._genesis = genesis
        self._state = state

    def verify(self, tx: Transaction) -> None:
        """Raise `Rejected` unless `tx` is signed and for this chain. This reads no state."""
        self._check_envelope(tx)
        if not tx.is_signed():
            raise Rejected("bad-signature", "bad signature: it is not the signer's on these bytes")

    def authenticate(self, tx: Transaction) -> None:
        """Raise `Rejected` unless `tx` is of a known kind, and signed by a known key."""
        self._check_envelope(tx)
        if tx.kind > self.last_kind:
            raise rules.needs_upgrade("a change of validators")
        if not self.knows(tx.signer):
            raise Rejected(
                "unknown-key",
                f"unknown key {tx.signer.hex()}: it may not write until an admin grants it access",
            )
        self.verify(tx)

    @property
    def last_kind(self) -> Kind:
        """The highest kind of transaction that the rules let into the next block."""
        return Kind.UPGRADE if self._rules < rules.CHANGES else Kind.VALIDATORS

    def knows(self, key: bytes) -> bool:
        """Whether `key` has ever had a right or been a validator's. That stays true."""
        genesis, state = self._genesis, self._state
        return rights.is_known(genesis, state, key) or council.is_known(genesis, state, key)

    def tail(self, key: bytes) -> int | None:
        """The bytes that a key has stored since it may not write; None if it has no such limit."""
        genesis, state = self._genesis, self._state
        if rights.may_write(genesis, state, key) or rights.is_admin(genesis, state, key):
            return None
        if self._rules < rules.BOUNDED:
            return None
        return facts.number(self._state, facts.tail_name(key))

    def may_enter(self, key: bytes) -> bool:
        """Whether a new transaction of `key` would enter the next block."""
        return self.knows(key) and (self.tail(key) or 0) < self.tail_limit(key)

    def tail_limit(self, key: bytes) -> int:
        wrote = self._state.access(key) is False
        is_leaver = wrote and council.is_known(self._genesis, self._state, key)
        if is_leaver:
            return LEAVER_TAIL_BYTES
        # A member's contributions to the powers are half as long again on BLS12-381.
        return TAIL_BYTES * self._genesis.curve.g1_bytes // Curve.BN254.g1_bytes

    @property
    def _rules(self) -> int:
        return facts.rules(self._genesis, self._state)

    def _check_envelope(self, tx: Transaction) -> None:
        genesis = self._genesis
        if tx.chain_id != genesis.chain_id:
            raise Rejected(
                "wrong-chain",
                f"the transaction is for another chain: its chain id is {tx.chain_id.hex()[:16]}, "
                f"and this node's is {genesis.chain_id.hex()[:16]}",
            )
        if len(tx.raw) > genesis.max_transaction_bytes:
            raise Rejected(
                "too-large",
                f"the transaction is too large: {len(tx.raw)} bytes, and the chain takes values "
                f"of at most {genesis.max_value_bytes}",
            )


class Selection:
    """The transactions of the next block, as they are chosen."""

    def __init__(self, admission: Admission, state: LedgerState) -> None:
        self.chosen: dict[bytes, Transaction] = {}
        self._admission = admission
        self._state = state
        self._tails: Counter[bytes] = Counter()

    def add(self, transactions: Sequence[Transaction]) -> None:
        """Add the new ones of a lane's batch, whose signatures have been verified."""
        last_kind = self._admission.last_kind
        transactions = [tx for tx in transactions if tx.kind <= last_kind]
        committed = self._state.committed([tx.id for tx in transactions])
        signers = filter(self._admission.knows, {tx.signer for tx in transactions})
        tails = {signer: self._admission.tail(signer) for signer in signers}
        for tx in transactions:
            if tx.id in committed or tx.id in self.chosen or tx.signer not in tails:
                continue
            if (tail := tails[tx.signer]) is not None:
                if tail + self._tails[tx.signer] >= self._admission.tail_limit(tx.signer):
                    continue
                self._tails[tx.signer] += len(tx.raw)
            self.chosen[tx.id] = tx

    def add_bare(self, payload: bytes) -> Iterator[None]:
        """Add the new ones of a proposal that is a bare batch, pausing after each bit of work.

        Only the first rules allow one. No honest node proposes an invalid transaction, so the
        first raises `Rejected` and the rest is dropped. One that is already committed is merely
        skipped, and raises at the end.
        """
        transactions: list[Transaction] = []
        for part in _parts(unpack_batch(payload)):
            if any(tx.kind > Kind.REVOKE for tx in part):
                raise Rejected(
                    "malformed", "a bare batch holds only the first kinds of transaction"
                )
            transactions += part
            yield
        stale = False
        for part in _parts(transactions):
            committed = self._state.committed([tx.id for tx in part])
            stale |= bool(committed)
            yield
            for tx in part:
                if tx.id not in committed and tx.id not in self.chosen:
                    self._admission.authenticate(tx)
                    self.chosen[tx.id] = tx
                    yield
        if stale:
            raise Rejected("stale", "the proposal repeats committed transactions")


def _parts(transactions: Iterable[Transaction]) -> Iterator[list[Transaction]]:
    rest = iter(transactions)
    while part := list(islice(rest, _LOOKUPS_PER_PAUSE)):
        yield part

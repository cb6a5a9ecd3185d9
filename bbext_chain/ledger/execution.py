"""What a block does: each transaction's result, and the header that certifies it all."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import msgspec
from blake3 import blake3

from bbext_chain.crypto.signing import KEY_BYTES
from bbext_chain.ledger import changes, council, facts, operations, rights, rules, upgrades
from bbext_chain.ledger.admission import Admission, Selection
from bbext_chain.ledger.application import Application, BlockInput, Carrier, Outcome
from bbext_chain.ledger.block import (
    Header,
    Result,
    Tip,
    check_contents,
    results_tree,
    transactions_root,
)
from bbext_chain.ledger.facts import LedgerState, Unsaved
from bbext_chain.ledger.finalizing import Broke, Finalizer, Limits, checked
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.kv import KeyValueStore
from bbext_chain.ledger.overlay import Records
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction

_SUCCESS = Outcome()
_BEFORE_MARKS = b"\xc1"
"""The one byte with which no MessagePack value starts."""
_BIN32, _BIN32_BYTES = b"\xc6", 2**16
"""How MessagePack marks a string of that many bytes or more."""
_encode = msgspec.msgpack.Encoder().encode


class Halt(Exception):
    """This node cannot run the next block, and must stop. The message says why, in one line."""


class Diverged(Halt):
    """A certified block gives another result here than on the validators that signed it."""


class OtherWrites(Diverged):
    """Only the hash of the writes differs. A peer that sends false marks can cause this too."""


class ApplicationFailed(Halt):
    def __init__(self, height: int, tx: Transaction | None, error: Exception) -> None:
        place = f"block {height}" + (f", at transaction {tx.id.hex()}" if tx else "")
        super().__init__(f"the application failed in {place}: {type(error).__name__}: {error}")


@dataclass(frozen=True)
class Executed:
    """A block with all that it changes. `access` holds its grants and revocations."""

    header: Header
    transactions: list[Transaction]
    outcomes: list[Outcome]
    access: dict[bytes, bool]
    marks: bytes
    facts: dict[str, bytes]


class Stored(LedgerState, Records, Protocol):
    """All that a block can depend on."""


class Ledger:
    """Runs blocks. It reads the state, and leaves it to the caller to store what they change."""

    def __init__(self, genesis: Genesis, application: Application, state: Stored) -> None:
        self._genesis = genesis
        self._application = application
        self._state = state
        self.admission = Admission(genesis, state)

    @property
    def rules(self) -> int:
        return facts.rules(self._genesis, self._state)

    def require_known_rules(self, height: int) -> None:
        if self.rules > rules.NEWEST:
            raise Halt(
                f"block {height} follows version {self.rules} of the chain's rules, and this "
                f"program knows them up to version {rules.NEWEST}; upgrade it"
            )

    def authorise(self, tx: Transaction) -> None:
        """Raise `Rejected` if an authentic `tx` would fail before it reached the application."""
        if tx.kind == Kind.GRANT and len(tx.payload) > KEY_BYTES and self.rules < rules.RECORDS:
            raise rules.needs_upgrade("a grant with prefixes, for reading alone or to an admin")
        self._check_rights(tx, self._state)
        if tx.kind == Kind.APPLICATION:
            if operations.is_map(tx.payload_view) and self._takes_only_arrays:
                raise rules.needs_upgrade("a condition, a deletion or a document")
            self._screen(tx, rights.prefixes(self._state, tx.signer))
        if tx.kind == Kind.UPGRADE and upgrades.version_of(tx.payload) > rules.NEWEST:
            raise Rejected("bad-payload", f"this node knows the rules up to version {rules.NEWEST}")

    def selection(self) -> Selection:
        return Selection(self.admission, self._state)

    def execute(
        self, tip: Tip, time: int, transactions: list[Transaction], marks: bytes = b""
    ) -> Executed:
        """Build the block after `tip` from selected transactions."""
        height, time = tip.height + 1, max(time, tip.time + 1)
        self.require_known_rules(height)
        state = Unsaved(self._state, facts.of_marks(marks) | self._tails(transactions))
        settled = list(self._settle_all(height, transactions, state))
        rest = [tx for tx, outcome in zip(transactions, settled, strict=True) if outcome is None]
        finalized = iter(self._finalize(BlockInput(height, time, rest), state.limits))
        outcomes = [outcome or next(finalized) for outcome in settled]
        if successors := council.successors(self._state):
            # A carrier's transactions are bundles, which validators sign.
            carries = isinstance(self._application, Carrier)
            changes.hand_over(self._genesis, state, successors, validators_write=carries)
        results = zip(transactions, outcomes, strict=True)
        header = Header(
            self._genesis.chain_id,
            height,
            time,
            tip.hash,
            len(transactions),
            sum(len(tx.raw) for tx in transactions),
            transactions_root(transactions),
            results_tree((tx.id, Result(o.code, o.data)) for tx, o in results).root,
            _writes_hash(outcomes, marks),
            successors.digest if successors else b"",
        )
        return Executed(header, transactions, outcomes, state.granted, marks, state.facts)

    def replay(
        self, tip: Tip, header: Header, transactions: list[Transaction], marks: bytes = b""
    ) -> Executed:
        """Run a certified block again. Its certificate vouches for the signatures in it."""
        check_contents(tip, header, transactions)
        executed = self.execute(tip, header.time, transactions, marks)
        if executed.header != header:
            only_writes = executed.header._replace(writes_hash=header.writes_hash) == header
            raise (OtherWrites if only_writes else Diverged)(
                f"block {header.height} gives other results here than on the validators that "
                "certified it: this node's state is damaged, or its application differs"
            )
        return executed

    def _tails(self, transactions: list[Transaction]) -> dict[str, bytes]:
        tails = {key: self.admission.tail(key) for key in {tx.signer for tx in transactions}}
        grown = {key: tail for key, tail in tails.items() if tail is not None}
        for tx in transactions if grown else ():
            if tx.signer in grown:
                grown[tx.signer] += len(tx.raw)
        return {facts.tail_name(key): tail.to_bytes(8) for key, tail in grown.items()}

    def _check_rights(self, tx: Transaction, state: LedgerState) -> None:
        if tx.kind == Kind.APPLICATION:
            if not rights.may_write(self._genesis, state, tx.signer):
                raise Rejected("no-access", f"key {tx.signer.hex()} has no write access")
        elif tx.kind == Kind.VALIDATORS:
            changes.authorise(self._genesis, state, self.rules, tx)
        elif not rights.is_admin(self._genesis, state, tx.signer):
            raise Rejected("not-admin", f"key {tx.signer.hex()} is not an admin of this chain")
        elif tx.kind == Kind.UPGRADE:
            upgrades.check(self._genesis, state, self.rules, tx.payload)
        elif tx.kind == Kind.GRANT and len(tx.payload) > KEY_BYTES and self.rules >= rules.RECORDS:
            terms = rights.Terms.decode(tx.payload[KEY_BYTES:])
            if terms.admin and self.rules >= rules.BOUNDED_ADMINS:
                rights.require_room_for_admin(self._genesis, state, tx.payload[:KEY_BYTES])
        elif len(tx.payload) != KEY_BYTES:
            raise Rejected("bad-payload", "a grant or revocation carries one 32-byte key")

    def _settle_all(
        self, height: int, transactions: list[Transaction], state: Unsaved
    ) -> Iterator[Outcome | None]:
        """Yield each transaction's outcome, or None where `finalize_block` must give it."""
        writers: dict[bytes, tuple[str, ...]] = {}
        """The prefixes of the signers that may write, until a transaction can have changed them."""
        only_arrays, for_application = self._takes_only_arrays, Kind.APPLICATION
        for tx in transactions:
            if tx.kind != for_application:
                writers.clear()
            if tx.signer not in writers:
                if outcome := self._settle(height, tx, state):
                    yield outcome
                    continue
                writers[tx.signer] = rights.prefixes(state, tx.signer)
            if prefixes := writers[tx.signer]:
                state.limits[tx.id] = prefixes
            if only_arrays and operations.is_map(tx.payload_view):
                yield Outcome(code="bad-payload")
            else:
                yield self._check(height, tx, prefixes)

    def _settle(self, height: int, tx: Transaction, state: Unsaved) -> Outcome | None:
        """Run one of the ledger's own transactions. Returns None for a writer's payload."""
        if tx.kind == Kind.VALIDATORS:
            return Outcome(code=changes.settle(self._genesis, state, height, self.rules, tx))
        try:
            self._check_rights(tx, state)
        except Rejected as rejection:
            return Outcome(code=rejection.code)
        if tx.kind == Kind.APPLICATION:
            return None
        if tx.kind == Kind.UPGRADE:
            upgrades.apply(self._genesis, state, tx.payload)
        elif tx.kind == Kind.GRANT:
            key, terms = tx.payload[:KEY_BYTES], rights.Terms.decode(tx.payload[KEY_BYTES:])
            rights.grant(self._genesis, state, key, terms)
        else:
            rights.revoke(state, tx.payload)
        return _SUCCESS

    def _check(self, height: int, tx: Transaction, prefixes: tuple[str, ...]) -> Outcome | None:
        """The outcome of a transaction that the application refuses, or None.

        The API refuses a payload on which `check` fails in any way, but a faulty validator can
        put one into a block. That is a refusal too, unless the machine is at fault. This holds
        under all rules, as the releases that stopped there have certified no such block.
        """
        try:
            try:
                self._screen(tx, prefixes)
                self._application.check(tx)
            except Rejected as rejection:
                return checked(Outcome(code=rejection.code))
        except (MemoryError, OSError) as error:
            raise ApplicationFailed(height, tx, error) from error
        except (Exception, SystemExit):
            return Outcome(code="bad-payload")
        return None

    @property
    def _takes_only_arrays(self) -> bool:
        """Whether this is the record store, under rules that know only its first payloads."""
        return isinstance(self._application, KeyValueStore) and self.rules < rules.RECORDS

    def _screen(self, tx: Transaction, prefixes: tuple[str, ...]) -> None:
        """Raise `Rejected` if a payload of the record store writes outside `prefixes`."""
        if not prefixes or not isinstance(self._application, KeyValueStore):
            return
        for key in operations.decode(tx.payload_view).written_keys:
            if not key.startswith(prefixes):
                allowed = " or ".join(map(repr, prefixes))
                message = f"key {tx.signer.hex()} may not write {key!r}, but only under {allowed}"
                raise Rejected("no-access", message)

    def _finalize(self, block: BlockInput, limits: Limits) -> list[Outcome]:
        try:
            return Finalizer(self._application, self._state, self.rules, limits).outcomes(block)
        except Broke as broke:
            raise ApplicationFailed(block.height, broke.transaction, broke.error) from broke.error


def _writes_hash(outcomes: list[Outcome], marks: bytes) -> bytes:
    """BLAKE3 over each transaction's writes, as `[[key, value], ...]` in shortest MessagePack."""
    digest = blake3()
    for outcome in outcomes:
        writes = outcome.writes
        if writes and isinstance(last := writes[-1][1], memoryview) and last.nbytes >= _BIN32_BYTES:
            # The encoding ends with this value, which is hashed where it lies.
            head = msgspec.Raw(_BIN32 + last.nbytes.to_bytes(4))
            digest.update(_encode([*writes[:-1], (writes[-1][0], head)]))
            digest.update(last.cast("B"))
        else:
            digest.update(_encode(writes))
    if marks:
        digest.update(_BEFORE_MARKS + marks)
    return digest.digest()

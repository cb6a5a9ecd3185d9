"""The ledger's rules: which transactions enter a block, and what the block then does.

A transaction that nobody answers for (malformed, forged, for another chain, or from a key that
never had access) stays out of blocks. Any other enters once, and ends with a result even if it
fails, so a client whose transaction was accepted always learns what became of it.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import msgspec
from blake3 import blake3

from bbext_chain.crypto.signing import KEY_BYTES
from bbext_chain.ledger.application import Application, BlockInput, Outcome, State
from bbext_chain.ledger.block import (
    OK,
    Header,
    Result,
    Tip,
    check_contents,
    results_tree,
    transactions_root,
)
from bbext_chain.ledger.genesis import Genesis
from bbext_chain.ledger.transaction import Kind, Rejected, Transaction, unpack_batch

_CODE = re.compile(r"[a-z0-9-]{1,64}")
_SUCCESS = Outcome()


class LedgerState(State, Protocol):
    """The chain as of its last committed block."""

    def committed(self, ids: Sequence[bytes]) -> set[bytes]:
        """Those of `ids` that are in a block."""

    def access(self, key: bytes) -> bool | None:
        """Whether the last admin transaction about `key` granted it, or None if there was none."""


class Diverged(Exception):
    """A certified block gives another result here than on the validators that signed it."""


@dataclass(frozen=True)
class Executed:
    """A block with all that it changes. `access` holds its grants and revocations."""

    header: Header
    transactions: list[Transaction]
    outcomes: list[Outcome]
    access: dict[bytes, bool]


class Ledger:
    """Reads the state and never changes it."""

    def __init__(self, genesis: Genesis, application: Application, state: LedgerState) -> None:
        self._genesis = genesis
        self._application = application
        self._state = state

    def authenticate(self, tx: Transaction) -> None:
        """Raise `Rejected` unless `tx` may enter a block."""
        self._check_envelope(tx)
        if not tx.is_signed():
            raise Rejected("bad-signature", "bad signature: it is not the signer's on these bytes")

    def authorise(self, tx: Transaction) -> None:
        """Raise `Rejected` if an authentic `tx` would fail before it reached the application."""
        self._check_content(tx, {})

    def select(
        self, payload: bytes, chosen: dict[bytes, Transaction], trusted: bool
    ) -> Iterator[None]:
        """Add a proposal's new transactions to `chosen`, pausing after each signature check.

        No honest node proposes an invalid transaction, so the first one raises `Rejected` and the
        rest of the proposal is dropped. `trusted` marks the node's own, checked on admission.
        """
        transactions = list(unpack_batch(payload))
        committed = self._state.committed([tx.id for tx in transactions])
        for tx in transactions:
            if tx.id in committed or tx.id in chosen:
                continue
            if not trusted:
                self.authenticate(tx)
                yield
            chosen[tx.id] = tx

    def execute(self, tip: Tip, time: int, transactions: list[Transaction]) -> Executed:
        """Build the block after `tip` from selected transactions."""
        height, time = tip.height + 1, max(time, tip.time + 1)
        access: dict[bytes, bool] = {}
        settled = [self._settle(tx, access) for tx in transactions]
        rest = [tx for tx, outcome in zip(transactions, settled, strict=True) if outcome is None]
        finalized = iter(self._finalize(BlockInput(height, time, rest)))
        outcomes = [outcome or next(finalized) for outcome in settled]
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
            _writes_hash(outcomes),
        )
        return Executed(header, transactions, outcomes, access)

    def replay(self, tip: Tip, header: Header, transactions: list[Transaction]) -> Executed:
        """Run a certified block again. Its certificate vouches for the signatures in it."""
        check_contents(tip, header, transactions)
        executed = self.execute(tip, header.time, transactions)
        if executed.header != header:
            raise Diverged(
                f"block {header.height} gives other results here than on the validators that "
                "certified it: this node's state is damaged, or its application differs"
            )
        return executed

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
        known = tx.signer in genesis.writer_keys or tx.signer in genesis.admin_keys
        if not known and self._state.access(tx.signer) is None:
            raise Rejected(
                "unknown-key",
                f"unknown key {tx.signer.hex()}: it may not write until an admin grants it access",
            )

    def _check_content(self, tx: Transaction, changes: dict[bytes, bool]) -> None:
        if tx.kind != Kind.APPLICATION:
            if tx.signer not in self._genesis.admin_keys:
                raise Rejected("not-admin", f"key {tx.signer.hex()} is not an admin of this chain")
            if len(tx.payload) != KEY_BYTES:
                raise Rejected("bad-payload", "a grant or revocation carries one 32-byte key")
            return
        granted = changes[tx.signer] if tx.signer in changes else self._state.access(tx.signer)
        if not (tx.signer in self._genesis.writer_keys if granted is None else granted):
            raise Rejected("no-access", f"key {tx.signer.hex()} has no write access")
        self._application.check(tx)

    def _settle(self, tx: Transaction, access: dict[bytes, bool]) -> Outcome | None:
        """The outcome, unless it is the application's to give."""
        try:
            self._check_content(tx, access)
        except Rejected as rejection:
            return _checked(Outcome(code=rejection.code))
        if tx.kind == Kind.APPLICATION:
            return None
        access[tx.payload] = tx.kind == Kind.GRANT
        return _SUCCESS

    def _finalize(self, block: BlockInput) -> list[Outcome]:
        state = _Overlay(self._state)
        outcomes = []
        for outcome in self._application.finalize_block(block, state):
            outcomes.append(_checked(outcome))
            state.written.update(outcome.writes)
        if len(outcomes) != len(block.transactions):
            raise ValueError("finalize_block must give exactly one outcome for each transaction")
        return outcomes


class _Overlay:
    def __init__(self, committed: State) -> None:
        self._committed = committed
        self.written: dict[str, bytes] = {}

    def get(self, key: str) -> bytes | None:
        return self.written[key] if key in self.written else self._committed.get(key)


def _checked(outcome: Outcome) -> Outcome:
    if outcome.code != OK and not _CODE.fullmatch(outcome.code):
        raise ValueError(f"a result code is 1 to 64 of a-z, 0-9 and '-', not {outcome.code!r}")
    return outcome


def _writes_hash(outcomes: list[Outcome]) -> bytes:
    """BLAKE3 over each transaction's writes, as `[[key, value], ...]` in shortest MessagePack."""
    digest = blake3()
    for outcome in outcomes:
        digest.update(msgspec.msgpack.encode(outcome.writes))
    return digest.digest()

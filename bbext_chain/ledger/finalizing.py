"""Running the application over a block, and holding it to its contract and to the signers' grants.

Only its outcome shows which keys a transaction writes. If one may not, it fails, and the block runs
again without it, since the application may have built on that outcome.
"""

import re
from collections.abc import Mapping

from bbext_chain.ledger import rules
from bbext_chain.ledger.application import Application, BlockInput, Outcome
from bbext_chain.ledger.block import OK
from bbext_chain.ledger.overlay import Overlay, Records
from bbext_chain.ledger.transaction import Transaction
from bbext_chain.ledger.values import Manifest

_CODE = re.compile(r"[a-z0-9-]{1,64}")
_BYTES = (bytes, bytearray, memoryview)
_VALUES = (*_BYTES, Manifest, type(None))

Limits = Mapping[bytes, tuple[str, ...]]
"""By a transaction's id, the prefixes that bind it, if any do."""


class Broke(Exception):
    """The application raised `error`, or broke its contract, at `transaction`."""

    def __init__(self, transaction: Transaction | None, error: Exception) -> None:
        self.transaction = transaction
        self.error = error


class Finalizer:
    """Gets the application's outcomes for one block."""

    def __init__(
        self, application: Application, records: Records, version: int, limits: Limits
    ) -> None:
        self._application = application
        self._records = records
        self._rules = version
        self._limits = limits

    def outcomes(self, block: BlockInput) -> list[Outcome]:
        refused: dict[bytes, Outcome] = {}
        rest = block
        while True:
            outcomes, refusals = self._run(rest)
            if not refusals:
                break
            if refused:
                # One refusal has uncovered another. A signer must not make that go on for long.
                signers = {t.signer: refusals[t.id] for t in rest.transactions if t.id in refusals}
                refusals = {
                    t.id: signers[t.signer] for t in rest.transactions if t.signer in signers
                }
            refused |= refusals
            rest = rest._replace(transactions=[t for t in rest.transactions if t.id not in refused])
        if isinstance(outcomes, Exception):
            raise Broke(self._culprit(rest), outcomes)
        given = iter(outcomes)
        return [refused.get(tx.id) or next(given) for tx in block.transactions]

    def _culprit(self, block: BlockInput) -> Transaction | None:
        """Find the failing transaction by bisection, as the application may yield only at last."""
        sound, failing = -1, len(block.transactions)
        while failing - sound > 1:
            middle = (sound + failing) // 2
            outcomes, _ = self._run(block._replace(transactions=block.transactions[:middle]))
            fails = isinstance(outcomes, Exception)
            sound, failing = (sound, middle) if fails else (middle, failing)
        return block.transactions[failing - 1] if failing else None

    def _run(self, block: BlockInput) -> tuple[list[Outcome] | Exception, dict[bytes, Outcome]]:
        state, waiting = Overlay(self._records, self._rules), iter(block.transactions)
        outcomes: list[Outcome] = []
        refusals: dict[bytes, Outcome] = {}
        try:
            for outcome in self._application.finalize_block(block, state):
                outcomes.append(checked(outcome))
                if (tx := next(waiting, None)) is None:
                    break
                if code := self._refusal(tx, outcome):
                    refusals[tx.id] = Outcome(code=code)
                else:
                    state.apply(tx.id, outcome)
            if len(outcomes) != len(block.transactions):
                raise ValueError("finalize_block must give one outcome for each transaction")
            # A key that is not text fails here, and not after this node has signed the block.
            "".join(state.written).encode()
        except Exception as error:
            if state.failure is None:
                return error, refusals
        if state.failure is not None:
            raise state.failure
        return outcomes, refusals

    def _refusal(self, tx: Transaction, outcome: Outcome) -> str | None:
        prefixes = self._limits.get(tx.id)
        if prefixes and not all(key.startswith(prefixes) for key, _ in outcome.writes):
            return "no-access"
        if self._rules < rules.RECORDS and any(value is None for _, value in outcome.writes):
            return "needs-upgrade"
        return None


def checked(outcome: Outcome) -> Outcome:
    if outcome.code != OK and not _CODE.fullmatch(outcome.code):
        raise ValueError(f"a result code is 1 to 64 of a-z, 0-9 and '-', not {outcome.code!r}")
    if not isinstance(outcome.writes, list | tuple) or not isinstance(outcome.data, _BYTES):
        raise TypeError("an outcome's writes are a list, and its data is bytes")
    for key, value in outcome.writes:
        if not isinstance(value, _VALUES):
            raise TypeError(f"the value of {key!r} is not bytes")
    return outcome

"""One asset with a fixed supply. An account is a client's public key, in hex.

The first admin in genesis starts with the whole supply. A payload is the JSON object
`{"to": ACCOUNT, "amount": N}`, and moves N from the signer's account.
"""

import json
import re
from collections.abc import Iterator

from bbext_chain import Application, BlockInput, Genesis, Outcome, Rejected, State, Transaction

_ACCOUNT = re.compile(r"[0-9a-f]{64}")
_MAX_PAYLOAD = 200


def transfer(to: str, amount: int) -> bytes:
    """The payload of a transfer."""
    return json.dumps({"to": to, "amount": amount}).encode()


class Assets(Application):
    def __init__(self, genesis: Genesis) -> None:
        super().__init__(genesis)
        supply = genesis.app_options.get("supply")
        if set(genesis.app_options) != {"supply"} or type(supply) is not int or supply < 1:
            raise ValueError("""assets takes one option, as in --app-options '{"supply": 1000}'""")
        self._supply = supply

    def check(self, transaction: Transaction) -> None:
        _parse(transaction.payload)

    def finalize_block(self, block: BlockInput, state: State) -> Iterator[Outcome]:
        for transaction in block.transactions:
            sender, (to, amount) = transaction.signer.hex(), _parse(transaction.payload)
            balances = {account: self._balance(account, state) for account in (sender, to)}
            if balances[sender] < amount:
                yield Outcome(code="insufficient-funds")
                continue
            balances[sender] -= amount
            balances[to] += amount
            writes = [(f"balance/{account}", b"%d" % n) for account, n in balances.items()]
            yield Outcome(writes, data=b"%d" % balances[sender])

    def query(self, path: str, state: State) -> bytes:
        kind, _, account = path.partition("/")
        if kind != "balance" or not _ACCOUNT.fullmatch(account):
            raise Rejected("not-found", "the only query is balance/ACCOUNT")
        return b"%d" % self._balance(account, state)

    def info(self) -> dict[str, str]:
        return {"supply": str(self._supply)}

    def _balance(self, account: str, state: State) -> int:
        stored = state.get(f"balance/{account}")
        if stored is not None:
            return int(stored)
        return self._supply if account in self.genesis.admins[:1] else 0


def _parse(payload: bytes) -> tuple[str, int]:
    try:
        fields = json.loads(payload) if len(payload) <= _MAX_PAYLOAD else None
    except ValueError:
        fields = None
    match fields:
        case {"to": str(to), "amount": amount} if (
            len(fields) == 2 and _ACCOUNT.fullmatch(to) and type(amount) is int and amount > 0
        ):
            return to, amount
    raise Rejected("bad-payload", "a transfer has `to`, an account, and `amount`, a number above 0")

"""What a call to the client can raise. Every message is one line."""

from typing import Any

from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Transaction
from bbext_chain.ledger.values import ID_BYTES

CLOSED = "the client is closed"


class ClientError(Exception):
    """The base of the others, and itself a mistake in an argument or in one of the files."""

    def __reduce__(self) -> tuple[Any, ...]:
        # By default, pickle and copy would call `__init__` with the message alone.
        return _restored, (type(self), self.args), vars(self)


def _restored(kind: type[ClientError], args: tuple[Any, ...]) -> ClientError:
    return kind.__new__(kind, *args)


class Unavailable(ClientError):
    """No node gave a usable answer."""


class Refused(ClientError):
    """A transaction or a query was turned down. `code` is a stable name, such as `unknown-key`."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class Failed(ClientError):
    """The transaction is in a block, with a result other than `ok`. `receipt` proves it."""

    def __init__(self, receipt: Receipt) -> None:
        super().__init__(
            f"transaction {receipt.id} failed in block {receipt.height}: {receipt.code}"
        )
        self.code = receipt.code
        self.receipt = receipt


class Conflict(Failed):
    """A condition on `key` did not hold. `version` is the one it had then, or None if absent."""

    def __init__(self, receipt: Receipt) -> None:
        super().__init__(receipt)
        self.key, self.version = _key_and_version(receipt)
        state = f"has version {self.version}" if self.version else "is absent"
        self.args = (f"{self}: the key {self.key!r} {state}",)


class Pending(ClientError):
    """The transaction may still commit. Wait for `id`, or send the same `transaction` again."""

    def __init__(self, id: str, cause: str, transaction: Transaction | None = None) -> None:
        super().__init__(f"transaction {id} is pending: {cause}")
        self.id = id
        self.cause = cause
        self.transaction = transaction


def failure_in(receipt: Receipt, app: str) -> Failed:
    if (app, receipt.code) == ("kv", "conflict"):
        return Conflict(receipt)
    failed = Failed(receipt)
    if (app, receipt.code) == ("kv", "not-found"):
        failed.args = (f"{failed}: there is no key {_key_and_version(receipt)[0]!r} to delete",)
    elif receipt.code == "needs-upgrade":
        failed.args = (f"{failed}: an admin must run `bbext upgrade` first",)
    return failed


def _key_and_version(receipt: Receipt) -> tuple[str, str | None]:
    data = bytes.fromhex(receipt.data)
    version, key = data[:ID_BYTES], data[ID_BYTES:]
    return key.decode(), version.hex() if any(version) else None

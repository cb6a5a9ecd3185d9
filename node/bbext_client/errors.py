"""What a call to the client can raise. Every message is one line."""

from bbext_chain.ledger.receipt import Receipt
from bbext_chain.ledger.transaction import Transaction


class ClientError(Exception):
    """The base of the others, and itself a mistake in an argument or in one of the files."""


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


class Pending(ClientError):
    """The transaction may still commit. Wait for `id`, or send the same `transaction` again."""

    def __init__(self, id: str, cause: str, transaction: Transaction | None = None) -> None:
        super().__init__(f"transaction {id} is pending: {cause}")
        self.id = id
        self.transaction = transaction

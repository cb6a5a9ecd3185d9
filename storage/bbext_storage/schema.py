"""The tables of the chain database, as the newest migration leaves them."""

from sqlalchemy import Boolean, Column, Integer, LargeBinary, MetaData, Table, Text

REVISION = "1"

metadata = MetaData()

chain = Table("chain", metadata, Column("id", LargeBinary, primary_key=True))

blocks = Table(
    "blocks",
    metadata,
    Column("height", Integer, primary_key=True),
    Column("first_serial", Integer, nullable=False),
    Column("header", LargeBinary, nullable=False),
    Column("certificate", LargeBinary, nullable=False),
)

# `serial` counts transactions from 0 in chain order. `raw` comes last, so that reading the other
# columns does not walk through it.
transactions = Table(
    "transactions",
    metadata,
    Column("serial", Integer, primary_key=True),
    Column("id", LargeBinary, nullable=False, unique=True),
    Column("height", Integer, nullable=False),
    Column("code", Text, nullable=False),
    Column("data", LargeBinary, nullable=False),
    Column("raw", LargeBinary, nullable=False),
)

# Every version of every key. A value that stands in its transaction is not stored again: `value`
# is then NULL, and the bytes are `size` of them from `start` in `transactions.raw`.
records = Table(
    "records",
    metadata,
    Column("key", Text, primary_key=True),
    Column("serial", Integer, primary_key=True),
    Column("size", Integer, nullable=False),
    Column("start", Integer),
    Column("value", LargeBinary),
    sqlite_with_rowid=False,
)

access = Table(
    "access",
    metadata,
    Column("key", LargeBinary, primary_key=True),
    Column("granted", Boolean, nullable=False),
)

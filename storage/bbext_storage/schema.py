"""The tables of the chain database, as the newest migration leaves them."""

from sqlalchemy import Boolean, Column, Integer, LargeBinary, MetaData, String, Table, Text

REVISION = "2"
DELETED, MANIFEST = -1, -2

metadata = MetaData()

# Alembic's own table. A new database gets it and the rest at once, with no migration.
versions = Table("alembic_version", MetaData(), Column("version_num", String(32), primary_key=True))

chain = Table("chain", metadata, Column("id", LargeBinary, primary_key=True))

blocks = Table(
    "blocks",
    metadata,
    Column("height", Integer, primary_key=True),
    Column("first_serial", Integer, nullable=False),
    Column("header", LargeBinary, nullable=False),
    Column("certificate", LargeBinary, nullable=False),
    Column("marks", LargeBinary),
)

# `serial` counts transactions from 0 in chain order. The bytes are in `raw`, which no read of the
# columns before it walks through. Or `raw` is empty, and they are `size` bytes from `start` of a
# body file.
transactions = Table(
    "transactions",
    metadata,
    Column("serial", Integer, primary_key=True),
    Column("id", LargeBinary, nullable=False, unique=True),
    Column("height", Integer, nullable=False),
    Column("code", Text, nullable=False),
    Column("data", LargeBinary, nullable=False),
    Column("raw", LargeBinary, nullable=False),
    Column("segment", Integer),
    Column("start", Integer),
    Column("size", Integer),
)

# The ranges of the body files that transactions name.
spans = Table(
    "spans",
    metadata,
    Column("segment", Integer, primary_key=True),
    Column("start", Integer, primary_key=True),
    Column("stop", Integer, nullable=False),
    sqlite_with_rowid=False,
)

# Every version of every key. A value that stands in its transaction is not stored again: `value`
# is then NULL, and the bytes are `size` of them from `start` in that transaction. A negative
# `size` marks a deletion, or a manifest, whose MessagePack is in `value`.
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

facts = Table(
    "facts",
    metadata,
    Column("name", Text, primary_key=True),
    Column("value", LargeBinary, nullable=False),
    sqlite_with_rowid=False,
)

# A CRC-32 of each 4 KiB of a large transaction. This is a cache, and so no part of any revision: a
# node makes the table where it is absent, and older programs pass over it.
checksums = Table(
    "checksums",
    MetaData(),
    Column("serial", Integer, primary_key=True),
    Column("pages", LargeBinary, nullable=False),
)

# How a reader, which may not migrate, sees an older database as the newest.
VIEWS = {
    "1": {
        "blocks": "SELECT *, NULL AS marks FROM main.blocks",
        "transactions": (
            "SELECT *, NULL AS segment, NULL AS start, NULL AS size FROM main.transactions"
        ),
        "facts": "SELECT NULL AS name, NULL AS value WHERE 0",
    }
}

"""Blocks, transactions, records and write access."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table("chain", sa.Column("id", sa.LargeBinary, primary_key=True))
    op.create_table(
        "blocks",
        sa.Column("height", sa.Integer, primary_key=True),
        sa.Column("first_serial", sa.Integer, nullable=False),
        sa.Column("header", sa.LargeBinary, nullable=False),
        sa.Column("certificate", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "transactions",
        sa.Column("serial", sa.Integer, primary_key=True),
        sa.Column("id", sa.LargeBinary, nullable=False, unique=True),
        sa.Column("height", sa.Integer, nullable=False),
        sa.Column("code", sa.Text, nullable=False),
        sa.Column("data", sa.LargeBinary, nullable=False),
        sa.Column("raw", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "records",
        sa.Column("key", sa.Text, primary_key=True),
        sa.Column("serial", sa.Integer, primary_key=True),
        sa.Column("size", sa.Integer, nullable=False),
        sa.Column("start", sa.Integer),
        sa.Column("value", sa.LargeBinary),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "access",
        sa.Column("key", sa.LargeBinary, primary_key=True),
        sa.Column("granted", sa.Boolean, nullable=False),
    )

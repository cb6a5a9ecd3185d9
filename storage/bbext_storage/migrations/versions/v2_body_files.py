"""Transactions in body files, blocks' marks, and the ledger's facts. No row is rewritten."""

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    op.add_column("blocks", sa.Column("marks", sa.LargeBinary))
    for name in ("segment", "start", "size"):
        op.add_column("transactions", sa.Column(name, sa.Integer))
    op.create_table(
        "spans",
        sa.Column("segment", sa.Integer, primary_key=True),
        sa.Column("start", sa.Integer, primary_key=True),
        sa.Column("stop", sa.Integer, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "facts",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("value", sa.LargeBinary, nullable=False),
        sqlite_with_rowid=False,
    )

"""Entries, which go whole or stay whole."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    # Each has a default, so no table is rebuilt, and a replica of the earlier release can write until it is replaced.
    for table, name, kind, default in (
        ("volumes", "entry_problem", sa.JSON(), "[]"),
        ("volumes", "leftovers", sa.BigInteger(), "0"),
        ("counts", "entries", sa.JSON(), "[]"),
        ("deletions", "objects", sa.BigInteger(), "1"),
        ("deletions", "entry_kind", sa.Text(), ""),
    ):
        op.add_column(table, sa.Column(name, kind, nullable=False, server_default=default))
    op.add_column("files", sa.Column("entry", sa.LargeBinary(), nullable=True))

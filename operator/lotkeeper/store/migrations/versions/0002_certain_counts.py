"""Certain counts, and what a purge is checked against."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "counts",
        sa.Column("volume_id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("parts", sa.JSON(), nullable=False),
        sa.Column("linked", sa.JSON(), nullable=False),
        sa.ForeignKeyConstraint(["volume_id"], ["volumes.id"], name=op.f("fk_counts_volume_id"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("volume_id", name=op.f("pk_counts")),
    )
    # Each has a default, so no table is rebuilt, and a replica of the earlier release can write until it is replaced.
    for table, name, kind, default in (
        ("volumes", "counted_from", sa.BigInteger(), "0"),
        ("volumes", "deleting_until", sa.BigInteger(), "0"),
        ("volumes", "unreadable_reason", sa.Text(), "PermissionDenied"),
        ("volumes", "orphans_kept", sa.JSON(), "[]"),
        ("volumes", "unheld", sa.JSON(), "{}"),
        ("volumes", "emptied", sa.JSON(), "{}"),
        ("runs", "protocol", sa.BigInteger(), "1"),
        ("runs", "allowance", sa.JSON(), "{}"),
        ("holds", "caller", sa.JSON(), "{}"),
    ):
        op.add_column(table, sa.Column(name, kind, nullable=False, server_default=default))

"""What runs need to work side by side."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    for table, name, kind, default in (
        ("policies", "turn_given_at", sa.BigInteger(), "0"),
        ("volumes", "count_used_at", sa.BigInteger(), "0"),
        ("volumes", "count_revision", sa.BigInteger(), "0"),
        ("counts", "lots", sa.JSON(), "{}"),
        ("counts", "lots_digest", sa.Text(), ""),
        ("runs", "lead_shard", sa.BigInteger(), "0"),
        ("runs", "batch_holds_through", sa.BigInteger(), "0"),
        ("runs", "awaited", sa.JSON(), "[]"),
        ("runs", "awaited_since", sa.BigInteger(), "0"),
    ):
        op.add_column(table, sa.Column(name, kind, nullable=False, server_default=default))
    op.create_index(op.f("ix_runs_batch_deadline"), "runs", ["batch_deadline"])
    op.create_table(
        "chunks",
        sa.Column("run_id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("recipient", sa.BigInteger(), nullable=False),
        sa.Column("sender", sa.BigInteger(), nullable=False),
        sa.Column("number", sa.BigInteger(), nullable=False),
        sa.Column("text", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["run_id"], ["runs.id"], name=op.f("fk_chunks_run_id"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("run_id", "recipient", "sender", "number", name=op.f("pk_chunks")),
    )
    op.create_table(
        "wakeups",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("namespace", sa.Text(), nullable=False),
        sa.Column("policy", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_wakeups")),
    )

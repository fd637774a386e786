"""Copies and buckets."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.create_table(
        "evictions",
        sa.Column("policy_id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("path", sa.LargeBinary(), nullable=False),
        sa.Column("bucket", sa.BigInteger(), nullable=False),
        sa.Column("version", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["policy_id"], ["policies.id"], name=op.f("fk_evictions_policy_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("policy_id", "path", name=op.f("pk_evictions")),
    )
    op.create_table(
        "replication",
        sa.Column("policy_id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("lot", sa.Text(), nullable=False),
        sa.Column("report", sa.JSON(), nullable=False),
        sa.ForeignKeyConstraint(
            ["policy_id"], ["policies.id"], name=op.f("fk_replication_policy_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("policy_id", "lot", name=op.f("pk_replication")),
    )
    op.create_table(
        "uses",
        sa.Column("policy_id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("path", sa.LargeBinary(), nullable=False),
        sa.Column("used_at", sa.BigInteger(), nullable=False),
        sa.Column("score", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["policy_id"], ["policies.id"], name=op.f("fk_uses_policy_id"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("policy_id", "path", name=op.f("pk_uses")),
    )
    op.create_table(
        "copy_tasks",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("volume_id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("path", sa.LargeBinary(), nullable=False),
        sa.Column("lot", sa.Text(), nullable=False),
        sa.Column("purpose", sa.Text(), nullable=False),
        sa.Column("terms", sa.Text(), nullable=False),
        sa.Column("source_id", sa.BigInteger(), nullable=True),
        sa.Column("source_revision", sa.BigInteger(), nullable=True),
        sa.Column("own_revision", sa.BigInteger(), nullable=True),
        sa.Column("bytes", sa.BigInteger(), nullable=False),
        sa.Column("objects", sa.BigInteger(), nullable=False),
        sa.Column("length", sa.BigInteger(), nullable=False),
        sa.Column("hold_id", sa.BigInteger(), nullable=True),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("updated_at", sa.BigInteger(), nullable=False),
        sa.Column("failures", sa.BigInteger(), nullable=False),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("run_id", sa.BigInteger(), nullable=True),
        sa.Column("version", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(
            ["volume_id"], ["volumes.id"], name=op.f("fk_copy_tasks_volume_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_copy_tasks")),
        sqlite_autoincrement=True,
    )
    op.create_index(op.f("ix_copy_tasks_volume_id_state"), "copy_tasks", ["volume_id", "state"])
    # No table is rebuilt, and a replica of the earlier release can write until it is replaced.
    for table, name, kind, default in (
        ("files", "stamp", sa.BigInteger(), None),
        ("files", "entry_files", sa.BigInteger(), None),
        ("files", "revision", sa.BigInteger(), "0"),
        ("files", "version", sa.Text(), None),
        ("files", "damage", sa.BigInteger(), "0"),
        ("holds", "restore_to", sa.BigInteger(), None),
        ("holds", "restoring", sa.JSON(), "[]"),
        ("runs", "token_digest", sa.Text(), ""),
        ("runs", "sender", sa.JSON(), "[]"),
        ("volumes", "marker", sa.Text(), ""),
        ("volumes", "file_revision", sa.BigInteger(), "0"),
        ("volumes", "room_wanted", sa.BigInteger(), "0"),
    ):
        op.add_column(table, sa.Column(name, kind, nullable=default is None, server_default=default))
    for name in ("is_listed", "is_staging"):
        op.add_column("volumes", sa.Column(name, sa.Boolean(), nullable=False, server_default=sa.false()))

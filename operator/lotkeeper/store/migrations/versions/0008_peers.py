"""Peers."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.create_table(
        "changes",
        sa.Column("volume_id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("bucket", sa.BigInteger(), nullable=False),
        sa.Column("changed_at", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(["volume_id"], ["volumes.id"], name=op.f("fk_changes_volume_id"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("volume_id", "bucket", name=op.f("pk_changes")),
    )
    op.create_table(
        "peer_volumes",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("peer_id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("url", sa.Text(), nullable=True),
        sa.Column("is_up", sa.Boolean(), nullable=False),
        sa.Column("room", sa.BigInteger(), nullable=True),
        sa.Column("scanned_at", sa.BigInteger(), nullable=False),
        sa.Column("is_listed", sa.Boolean(), nullable=False),
        sa.Column("epoch", sa.Text(), nullable=False),
        sa.Column("cursor", sa.BigInteger(), nullable=False),
        sa.Column("harvested_at", sa.BigInteger(), nullable=False),
        sa.Column("compared_at", sa.BigInteger(), nullable=False),
        sa.Column("files", sa.BigInteger(), nullable=False),
        sa.Column("name_bytes", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(["peer_id"], ["volumes.id"], name=op.f("fk_peer_volumes_peer_id"), ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_peer_volumes")),
        sa.UniqueConstraint("peer_id", "name", name=op.f("uq_peer_volumes_peer_id_name")),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "peer_files",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("peer_volume_id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("bucket", sa.BigInteger(), nullable=False),
        sa.Column("path", sa.LargeBinary(), nullable=False),
        sa.Column("length", sa.BigInteger(), nullable=False),
        sa.Column("written_at", sa.BigInteger(), nullable=False),
        sa.Column("checksum", sa.Text(), nullable=True),
        sa.Column("entry", sa.LargeBinary(), nullable=True),
        sa.Column("entry_files", sa.BigInteger(), nullable=True),
        sa.ForeignKeyConstraint(
            ["peer_volume_id"], ["peer_volumes.id"], name=op.f("fk_peer_files_peer_volume_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_peer_files")),
    )
    op.create_index(op.f("ix_peer_files_peer_volume_id_bucket"), "peer_files", ["peer_volume_id", "bucket"])
    # No table is rebuilt, and a replica of the earlier release can write until it is replaced.
    op.add_column("copy_tasks", sa.Column("peer_volume_id", sa.BigInteger(), nullable=True))
    op.add_column("volumes", sa.Column("epoch", sa.Text(), nullable=False, server_default=""))
    op.add_column("volumes", sa.Column("changed_at", sa.BigInteger(), nullable=False, server_default="0"))
    op.add_column("volumes", sa.Column("has_pod", sa.Boolean(), nullable=True))

"""Folders that are fetched, and paths that pods mount."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("transfers", sa.Column("is_folder", sa.Boolean(), nullable=False, server_default=sa.false()))
    op.add_column("transfers", sa.Column("mounts", sa.JSON(), nullable=False, server_default="[]"))
    op.add_column("transfers", sa.Column("files", sa.BigInteger(), nullable=False, server_default="0"))
    op.add_column("transfers", sa.Column("files_begun", sa.BigInteger(), nullable=False, server_default="0"))
    op.create_table(
        "transfer_files",
        sa.Column("transfer_id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("number", sa.BigInteger(), nullable=False),
        sa.Column("name", sa.LargeBinary(), nullable=False),
        sa.Column("length", sa.BigInteger(), nullable=False),
        sa.Column("is_there", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(
            ["transfer_id"], ["transfers.id"], name=op.f("fk_transfer_files_transfer_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("transfer_id", "number", name=op.f("pk_transfer_files")),
    )

"""The cache's last pod, and where its files were found."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    for name in ("cache_pod", "location"):
        op.add_column("volumes", sa.Column(name, sa.JSON(), nullable=False, server_default="{}"))

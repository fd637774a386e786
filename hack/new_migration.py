"""Drafts the next migration from what the models have beyond the last one: new_migration.py "what it does"."""

import sys
import tempfile
from pathlib import Path
from typing import Literal

from alembic import command
from alembic.autogenerate import produce_migrations, render_python_code
from alembic.config import Config
from alembic.migration import MigrationContext
from sqlalchemy.types import TypeDecorator

from lotkeeper.store.database import Database
from lotkeeper.store.models import Base
from lotkeeper.store.schema import MIGRATIONS

TEMPLATE = '''"""{title}."""

import sqlalchemy as sa
from alembic import op

revision = "{revision}"
down_revision = {previous}


def upgrade() -> None:
{body}
'''


def plain_type(kind: str, item: object, _context: object) -> str | Literal[False]:
    """A migration must not change when the models do, so it names no type of theirs."""
    return f"sa.{item.impl!r}" if kind == "type" and isinstance(item, TypeDecorator) else False


def main(title: str) -> None:
    count = len(list(MIGRATIONS.glob("versions/*.py")))
    with tempfile.TemporaryDirectory() as folder, Database(Path(folder, "draft.db")).write() as session:
        config = Config(attributes={"connection": session.connection()})
        config.set_main_option("script_location", str(MIGRATIONS))
        command.upgrade(config, "head")
        changes = produce_migrations(MigrationContext.configure(session.connection()), Base.metadata).upgrade_ops
    code = render_python_code(changes, render_as_batch=bool(count), render_item=plain_type)
    body = "\n".join(line for line in code.splitlines() if "###" not in line)
    revision, previous = f"{count + 1:04}", f'"{count:04}"' if count else None
    file = MIGRATIONS / "versions" / f"{revision}_{title.lower().replace(' ', '_')}.py"
    file.write_text(TEMPLATE.format(title=title.capitalize(), revision=revision, previous=previous, body=body))
    print(f"wrote {file}; read it, format it, and set HEAD in store/schema.py to {revision}")


if __name__ == "__main__":
    main(sys.argv[1])

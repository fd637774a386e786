"""Brings a database to the schema of this release."""

from pathlib import Path

from sqlalchemy import Connection, inspect, text

from lotkeeper.errors import UserError
from lotkeeper.store.database import Database
from lotkeeper.store.models import Base

HEAD = "0009"
MIGRATIONS = Path(__file__).with_name("migrations")

_MIGRATION_LOCK = 0


class SchemaTooNew(UserError):
    pass


def migrate(database: Database) -> None:
    """Safe to call from several replicas at once, and at any time."""
    with database.write(_MIGRATION_LOCK) as session:
        connection = session.connection()
        tables = set(inspect(connection).get_table_names())
        has_version = "alembic_version" in tables
        version = connection.scalar(text("SELECT version_num FROM alembic_version")) if has_version else None
        if version != HEAD or not tables >= Base.metadata.tables.keys():
            _upgrade(connection, version, tables & Base.metadata.tables.keys())


def _upgrade(connection: Connection, version: str | None, tables: set[str]) -> None:
    # Alembic takes longer to import than most runs of the CLI last.
    from alembic import command
    from alembic.autogenerate import compare_metadata
    from alembic.config import Config
    from alembic.migration import MigrationContext
    from alembic.script import ScriptDirectory

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    if version and version not in known:
        raise SchemaTooNew(
            f"the database has schema {version}, and this release knows up to {HEAD}; run the newer release, or "
            "restore a backup"
        )
    if not tables:
        command.stamp(config, "base", purge=True)
    elif version in (None, HEAD):  # someone emptied the version table along with ours, or dropped some tables
        if compare_metadata(MigrationContext.configure(connection), Base.metadata):
            raise UserError("the database holds tables that do not match Lotkeeper's; give it an empty one of its own")
        command.stamp(config, HEAD)
    command.upgrade(config, HEAD)

"""Alembic runs this for every command, on the connection that `store.schema` hands it."""

from alembic import context

from lotkeeper.store.models import Base

context.configure(context.config.attributes["connection"], target_metadata=Base.metadata, render_as_batch=True)
with context.begin_transaction():
    context.run_migrations()

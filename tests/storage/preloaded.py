"""Imports, in the fork server, the modules that the CLI would import on demand for each command."""

import importlib
import pkgutil

for name in ("sqlalchemy.dialects.sqlite", "alembic.command", "lotkeeper.cli.app", "tests.storage.cli"):
    importlib.import_module(name)
for name in ("lotkeeper.cli.verbs", "lotkeeper.keeper", "lotkeeper.volume.scanning", "lotkeeper.volume.purging"):
    for module in pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}."):
        importlib.import_module(module.name)

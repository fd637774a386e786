import asyncio
from typing import Annotated

import typer

from lotkeeper.cli.output import say
from lotkeeper.controller.reconcile.uninstall import release_everything


def command(watch_namespaces: Annotated[str, typer.Option(envvar="LOTKEEPER_WATCH_NAMESPACES")] = "") -> None:

    say(f"released {asyncio.run(release_everything(list(filter(None, watch_namespaces.split(',')))))} lots")

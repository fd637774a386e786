import asyncio
from typing import Annotated

import typer

from lotkeeper.cli.output import say
from lotkeeper.controller.reconcile.uninstall import release_everything
from lotkeeper.lots.quantities import counted


def command(
    watch_namespaces: Annotated[str, typer.Option(envvar="LOTKEEPER_WATCH_NAMESPACES")] = "",
    cluster_role: Annotated[str, typer.Option(help="Its own, which it deletes at the end with its binding.")] = "",
) -> None:
    namespaces = list(filter(None, watch_namespaces.split(",")))
    say(f"released {counted(asyncio.run(release_everything(namespaces, cluster_role)), 'lot')}")

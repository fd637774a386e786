from typing import Annotated

import typer

from lotkeeper.cli.output import say


def command(watch_namespaces: Annotated[str, typer.Option(envvar="LOTKEEPER_WATCH_NAMESPACES")] = "") -> None:
    """Take the finalizers off the Lots, and delete the Jobs. The chart runs this when it is uninstalled."""
    import asyncio

    from lotkeeper.controller.reconcile.uninstall import release_everything

    say(f"released {asyncio.run(release_everything(list(filter(None, watch_namespaces.split(',')))))} lots")

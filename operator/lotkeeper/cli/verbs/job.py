import logging
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from lotkeeper.manifests.sources import SOURCES_MOUNT
from lotkeeper.volume.remote import RemoteCoordinator
from lotkeeper.volume.worker import carry_out


def command(
    run_url: Annotated[str, typer.Option(envvar="LOTKEEPER_RUN_URL")],
    authority: Annotated[str, typer.Option(envvar="LOTKEEPER_CA")],
    token_file: Annotated[Path, typer.Option(envvar="LOTKEEPER_TOKEN_FILE")],
    root: Annotated[str, typer.Option(envvar="LOTKEEPER_ROOT")],
    shard: Annotated[int, typer.Option(envvar="JOB_COMPLETION_INDEX")] = 0,
    node: Annotated[str, typer.Option(envvar="LOTKEEPER_NODE")] = "",
    address: Annotated[str, typer.Option(envvar="LOTKEEPER_ADDRESS")] = "127.0.0.1",
) -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    # As a container's first process it would ignore the signal, and go on deleting until it is killed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    outcome = carry_out(
        RemoteCoordinator(run_url, authority, token_file), root, shard, node, Path(SOURCES_MOUNT), address
    )
    logging.info("freed %d bytes in %d files %r", *outcome.freed(), outcome.message)

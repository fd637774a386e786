"""The Job that reads `df` beside a cache's pod. It is a program of its own, since the CLI would take twice the memory.

It speaks `Watched` of protocol.py, and ends when the operator refuses that or cannot be reached.
"""

import json
import logging
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, NoReturn

from lotkeeper.errors import ApiError
from lotkeeper.jsontypes import Json
from lotkeeper.lots.fill import Disk
from lotkeeper.volume.connection import OperatorConnection
from lotkeeper.volume.storage.df import disk_of

_READING_SECONDS = 2
_PATIENCE_SECONDS = 20

log = logging.getLogger(__name__)


def keep_watching(root: str, tell: Callable[[Json], Json]) -> NoReturn:
    terms = tell({})
    told_at = None
    while True:
        disk = disk_of(root + terms["sub_path"])
        is_out_of_bounds = not _is_within_bounds(disk, terms)
        if told_at is None or is_out_of_bounds or time.monotonic() >= told_at + terms["seconds"]:
            terms = tell({"disk": disk, "is_out_of_bounds": is_out_of_bounds})
            told_at = time.monotonic()
        time.sleep(_READING_SECONDS)


def _is_within_bounds(disk: Disk, terms: Json) -> bool:
    levels = {"used": disk.used, "inodes_used": disk.inodes_used}
    return all(terms[name][0] <= level <= terms[name][1] for name, level in levels.items())


def main() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # as a container's first process it would ignore the signal
    given = os.environ
    connection = OperatorConnection(
        given["LOTKEEPER_RUN_URL"],
        given["LOTKEEPER_CA"],
        Path(given["LOTKEEPER_TOKEN_FILE"]),
        timeout=_PATIENCE_SECONDS // 2,
        patience=_PATIENCE_SECONDS,
    )

    def tell(reading: Json) -> Any:
        with closing(connection):  # hundreds of idle connections would cost the operator more than their making does
            return connection.ask("Watched", json.dumps(reading).encode())

    try:
        keep_watching(given["LOTKEEPER_ROOT"], tell)
    except ApiError as error:
        log.info("the watch ends: %s", error)
    except OSError as error:
        sys.exit(f"error: cannot read the volume's figures: {error}")

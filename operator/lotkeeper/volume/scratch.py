"""Where a run spools."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager

from lotkeeper.lots.paths import is_within
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.spool import Spool


@contextmanager
def scratch_spool(run: VolumeRun) -> Iterator[Spool]:
    parent = os.path.realpath(tempfile.gettempdir())
    if is_within(parent, run.cache.location):
        raise VolumeFault("ScratchOnCache", f"the scratch folder {parent} is inside the cache; set TMPDIR to another")
    try:
        with tempfile.TemporaryDirectory(prefix="lotkeeper-") as folder, closing(Spool(folder)) as spool:
            yield spool
    except OSError as error:
        raise VolumeFault("RunFailed", f"{error}; check the volume, and the scratch space in {parent}") from None

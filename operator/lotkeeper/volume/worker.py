"""Carries out one order on a volume: the whole work of a Job, and of the CLI without a cluster."""

import logging
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from lotkeeper.lots.counts import Count
from lotkeeper.lots.paths import is_within
from lotkeeper.lots.times import SECOND
from lotkeeper.protocol import Coordinator, Finish, GetOrder, OrderVoid, Outcome, RunKind, VolumeFault
from lotkeeper.volume.purging.purge import Purge
from lotkeeper.volume.purging.repair import remove_corrupt
from lotkeeper.volume.run import VolumeRun, open_run
from lotkeeper.volume.scanning.inventory_sync import synchronise
from lotkeeper.volume.scanning.recount import recount
from lotkeeper.volume.scanning.results import counted, held
from lotkeeper.volume.scanning.scan import scan_volume
from lotkeeper.volume.spool import Spool

log = logging.getLogger(__name__)


def carry_out(coordinator: Coordinator, root: str, shard: int = 0, node: str = "") -> Outcome:
    """Raises OrderVoid if there is no order to be had. Every other end is reported to the coordinator."""
    order = coordinator.ask(GetOrder())
    log.info("run %d: %s of %s", order.run, order.kind, order.volume)
    if order.wait:
        time.sleep(order.wait / SECOND)
    try:
        with open_run(order, coordinator, root, node) as run:
            finish = _work(run, shard)
    except VolumeFault as fault:
        finish = Finish(Outcome(fault=fault.reason, message=str(fault)))
    except OrderVoid as void:
        finish = Finish(Outcome(interrupted=True, message=str(void)))
    coordinator.ask(finish)
    return finish.outcome


def _work(run: VolumeRun, shard: int) -> Finish:
    order = run.order
    walked_by = run.protection
    if order.kind == RunKind.FETCH:
        # urllib is slow to import, and only a fetch needs it.
        from lotkeeper.volume.fetching.fetch import fetch_all

        fetch_all(run)
        return Finish(Outcome())
    with _scratch(run) as spool:
        totals = scan_volume(run, spool, shard)
        if run.policy.inventory.enabled:
            synchronise(run, spool, totals)
        recounted = recount(run, spool, totals.total, walked_by.claimed_paths) if order.exact else None
        count = recounted.certain if recounted else Count()
        run.coordinator.ask(counted(run, walked_by, totals, count, shard, held(run)))
        if order.kind != RunKind.PURGE:
            return Finish(remove_corrupt(run, spool, totals) if order.task.repair else Outcome())
        purge = Purge(run, spool, totals, recounted)
        outcome = purge.run()
        return Finish(outcome, None if order.task.dry_run else counted(run, walked_by, totals, purge.books.count))


@contextmanager
def _scratch(run: VolumeRun) -> Iterator[Spool]:
    parent = os.path.realpath(tempfile.gettempdir())
    if is_within(parent, run.cache.location):
        raise VolumeFault("ScratchOnCache", f"the scratch folder {parent} is inside the cache; set TMPDIR to another")
    try:
        with tempfile.TemporaryDirectory(prefix="lotkeeper-") as folder, closing(Spool(folder)) as spool:
            yield spool
    except OSError as error:
        raise VolumeFault("RunFailed", f"{error}; check the volume, and the scratch space in {parent}") from None

"""Carries out one order on a volume: the whole work of a Job, and of the CLI without a cluster."""

import logging
import time
from pathlib import Path

from lotkeeper.lots.counts import Count
from lotkeeper.lots.times import SECOND
from lotkeeper.protocol import AskDeleting, Coordinator, Finish, GetOrder, OrderVoid, Outcome, RunKind, VolumeFault
from lotkeeper.volume.helper import help_lead
from lotkeeper.volume.purging.purge import Purge
from lotkeeper.volume.purging.repair import remove_corrupt
from lotkeeper.volume.run import VolumeRun, open_run
from lotkeeper.volume.scanning.inventory_sync import synchronise
from lotkeeper.volume.scanning.measure import measure_holds
from lotkeeper.volume.scanning.reads import tell_of_reads
from lotkeeper.volume.scanning.recount import recount
from lotkeeper.volume.scanning.results import counted, held
from lotkeeper.volume.scanning.scan import scan_volume
from lotkeeper.volume.scratch import scratch_spool

_FIRST_PAUSE = SECOND // 4

log = logging.getLogger(__name__)


def carry_out(
    coordinator: Coordinator,
    root: str,
    shard: int = 0,
    node: str = "",
    mounted: Path | None = None,
    address: str = "127.0.0.1",
) -> Outcome:
    """Raises OrderVoid if there is no order to be had. Every other end is reported to the coordinator.

    `address` is the one on which a sender listens.
    """
    order = coordinator.ask(GetOrder(shard))
    log.info("run %d: %s of %s", order.run, order.kind, order.volume)
    try:
        if shard != order.lead_shard:
            help_lead(order, coordinator, root, shard, node)
        _await_open_batch(coordinator, order.wait)
        if order.kind == RunKind.HARVEST:
            # urllib3 is slow to import.
            from lotkeeper.volume.harvesting.harvest import harvest

            finish = harvest(order, coordinator, mounted)
        else:
            with open_run(order, coordinator, root, node, mounted) as run:
                finish = _work(run, address)
    except VolumeFault as fault:
        finish = Finish(Outcome(fault=fault.reason, message=str(fault)))
    except OrderVoid as void:
        finish = Finish(Outcome(interrupted=True, message=str(void)))
    coordinator.ask(finish)
    return finish.outcome


def _await_open_batch(coordinator: Coordinator, longest: int) -> None:
    """Its run may settle it at any moment. Only if that run is gone does it last until its deadline."""
    waited = 0
    while waited < longest and coordinator.ask(AskDeleting()):
        pause = min(max(waited, _FIRST_PAUSE), longest - waited)
        time.sleep(pause / SECOND)
        waited += pause


def _work(run: VolumeRun, address: str) -> Finish:
    order = run.order
    walked_by = run.protection
    if order.kind == RunKind.FETCH:
        # urllib3 is slow to import, and only a fetch needs it.
        from lotkeeper.volume.fetching.fetch import fetch_all

        return fetch_all(run)
    if order.kind == RunKind.COPY:
        from lotkeeper.volume.copying.copy_run import copy_all

        return copy_all(run)
    if order.kind == RunKind.SEND:
        from lotkeeper.volume.copying.sender import send_all

        return send_all(run, address)
    if run.cache.is_bucket and order.kind != RunKind.MEASURE:
        from lotkeeper.volume.bucket_runs import prepare_walk

        prepare_walk(run)
    with scratch_spool(run) as spool:
        if order.kind == RunKind.MEASURE:
            run.coordinator.ask(measure_holds(run, spool))
            return Finish(Outcome())
        totals = scan_volume(run, spool)
        if run.policy.inventory.enabled:
            synchronise(run, spool, totals)
            tell_of_reads(run, spool)
        recounted = recount(run, spool, totals.total, walked_by.claimed_paths) if order.exact else None
        count = recounted.certain if recounted else Count()
        run.coordinator.ask(counted(run, walked_by, totals, count, held(run)))
        if order.kind != RunKind.PURGE:
            return Finish(remove_corrupt(run, spool, totals) if order.task.repair else Outcome())
        purge = Purge(run, spool, totals, recounted)
        outcome = purge.run()
        return Finish(outcome, None if order.task.dry_run else counted(run, walked_by, totals, purge.books.count))

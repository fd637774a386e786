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
from lotkeeper.protocol import Finish, GetOrder, Kind, OrderVoid, Outcome, Overseer, VolumeFault
from lotkeeper.volume.purging.purge import Purge
from lotkeeper.volume.purging.repair import remove_corrupt
from lotkeeper.volume.run import Site, open_site
from lotkeeper.volume.scanning.inventory_sync import synchronise
from lotkeeper.volume.scanning.recount import recount
from lotkeeper.volume.scanning.results import counted, held
from lotkeeper.volume.scanning.scan import take_census
from lotkeeper.volume.spool import Spool

log = logging.getLogger(__name__)


def carry_out(overseer: Overseer, root: str, shard: int = 0) -> Outcome:
    """Raises OrderVoid if there is no order to be had. Every other end is reported to the overseer."""
    order = overseer.ask(GetOrder())
    log.info("run %d: %s of %s", order.run, order.kind, order.volume)
    if order.wait:
        time.sleep(order.wait / SECOND)
    try:
        with open_site(order, overseer, root) as site:
            finish = _work(site, shard)
    except VolumeFault as fault:
        finish = Finish(Outcome(fault=fault.reason, message=str(fault)))
    except OrderVoid as void:
        finish = Finish(Outcome(interrupted=True, message=str(void)))
    overseer.ask(finish)
    return finish.outcome


def _work(site: Site, shard: int) -> Finish:
    order, walked_by = site.order, site.protection
    if order.kind == Kind.FETCH:
        from lotkeeper.volume.fetching.fetch import fetch_all

        fetch_all(site)
        return Finish(Outcome())
    with _scratch(site) as spool:
        census = take_census(site, spool, shard)
        if site.policy.inventory.enabled:
            synchronise(site, spool, census)
        count = recount(site, spool, census.total, walked_by.claimed_paths).certain if order.exact else Count()
        site.overseer.ask(counted(site, walked_by, census, count, shard, held(site)))
        if order.kind != Kind.PURGE:
            return Finish(remove_corrupt(site, spool) if order.task.repair else Outcome())
        purge = Purge(site, spool, census, count)
        outcome = purge.run()
        return Finish(outcome, None if order.task.dry_run else counted(site, walked_by, census, purge.count))


@contextmanager
def _scratch(site: Site) -> Iterator[Spool]:
    parent = os.path.realpath(tempfile.gettempdir())
    if is_within(parent, site.cache.location):
        raise VolumeFault("ScratchOnCache", f"the scratch folder {parent} is inside the cache; set TMPDIR to another")
    try:
        with (
            tempfile.TemporaryDirectory(prefix="lotkeeper-") as folder,
            closing(Spool(folder)) as spool,
        ):
            yield spool
    except OSError as error:
        raise VolumeFault("RunFailed", f"{error}; check the volume, and the scratch space in {parent}") from None

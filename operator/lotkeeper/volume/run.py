"""Carries out one order on a volume: the whole work of a Job, and of the CLI without a cluster."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager

from lotkeeper.lots.paths import is_within
from lotkeeper.volume.census import Census
from lotkeeper.volume.inventory import remove_corrupt, synchronise
from lotkeeper.volume.protocol import Finish, GetOrder, Kind, OrderVoid, Outcome, Overseer, VolumeFault
from lotkeeper.volume.purge import Purge
from lotkeeper.volume.scan import counted, take_census
from lotkeeper.volume.site import Site, open_site
from lotkeeper.volume.spool import Spool

log = logging.getLogger(__name__)


def carry_out(overseer: Overseer, root: str, shard: int = 0) -> Outcome:
    """Raises OrderVoid if there is no order to be had. Every other end is reported to the overseer."""
    order = overseer.ask(GetOrder())
    log.info("run %d: %s of %s", order.run, order.kind, order.volume)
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
    if site.order.kind == Kind.FETCH:
        from lotkeeper.volume.fetch import fetch_all  # urllib is slow to import, and only a fetch needs it

        fetch_all(site)
        return Finish(Outcome())
    with _scratch(site) as spool:
        census = take_census(site, spool, shard)
        if site.policy.inventory.enabled:
            synchronise(site, spool, census)
        site.overseer.ask(counted(site, census, shard))
        return _act_on(site, spool, census)


def _act_on(site: Site, spool: Spool, census: Census) -> Finish:
    if site.order.kind == Kind.PURGE:
        outcome = Purge(site, spool, census).run()
        return Finish(outcome, None if site.order.task.dry_run else counted(site, census))
    return Finish(remove_corrupt(site, spool) if site.order.task.repair else Outcome())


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

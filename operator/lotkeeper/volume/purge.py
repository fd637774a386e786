"""A purge: the planner picks from what the census set aside, and the deleter takes it."""

from collections.abc import Iterator
from itertools import chain, islice

from lotkeeper.lots.fill import Fill, Need, measure
from lotkeeper.lots.plan import Pick, Planner, Stage, Step, steps_for
from lotkeeper.lots.protection import Shield
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.standing import Standing
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.volume.census import CANDIDATES, ORPHANS, SPARES, Census
from lotkeeper.volume.delete import BATCH, Deleter, Fate, wait_for_turn
from lotkeeper.volume.files import File, Removed, Row
from lotkeeper.volume.protocol import FindSpares, OrderVoid, Outcome
from lotkeeper.volume.site import Site
from lotkeeper.volume.spool import Key, Spool

_SHIELDS = {
    Shield.HELD: "pinned or locked",
    Shield.KEPT: "matching purge.keep",
    Shield.YOUNG: "younger than purge.minAge",
    Shield.DOUBTED: "within purge.grace",
}
_PILES = {Stage.ORPHAN: ORPHANS, Stage.SPARE: SPARES}


def fill_of(site: Site, census: Census) -> Fill:
    policy = site.policy
    marks, capacity = policy.watermarks.marks(), policy.volumes.capacity
    return measure(site.cache.disk(), census.file_bytes, marks, capacity, site.order.claim_size)


class Purge:
    """Keeps `census.lots` up to date with what it deletes."""

    def __init__(self, site: Site, spool: Spool, census: Census) -> None:
        self._site, self._spool, self._census = site, spool, census
        self._deleter = Deleter(site)
        self._piles: dict[Key, Iterator[Row]] = {}
        self._outcome = Outcome()
        self._freed = self._deleted = 0

    def run(self) -> Outcome:
        site, census, outcome, task = self._site, self._census, self._outcome, self._site.order.task
        fill = fill_of(site, census)
        if fill.doubt:
            return Outcome(fault=fill.doubt_reason, message=fill.doubt)
        pressure = fill.pressure(task.incoming)
        elsewhere = wait_for_turn(site).elsewhere
        fill = fill_of(site, census)  # the wait may have been long
        draining = (task.draining[0] or pressure[0], task.draining[1] or pressure[1])
        need = Need() if task.evict_path else fill.need(task.incoming, draining)
        certain = {name: tally.minus(census.doubted.get(name, EMPTY)) for name, tally in census.lots.items()}
        standing = Standing(site.tree, site.order.at, site.order.volume, certain, elsewhere)
        planner = Planner(site.tree, site.order.at, standing, need, self._next_file)
        try:
            if any(need) and site.policy.inventory.enabled:
                self._set_spares_aside()
            self._free(planner, fill, need)
            if need.bytes and not fill.counts_files and fill.used == fill.capacity:
                # With no free byte, root's reserved blocks may have been in use, and passed for capacity.
                planner.credit(min(fill_of(site, census).low - fill.low, 0), 0)
                self._free(planner, fill, need)
        except OrderVoid as void:
            outcome.interrupted, outcome.message = True, str(void)
            return outcome
        self._deleter.prune()
        outcome.shortfall = planner.shortfall
        outcome.fault, outcome.message = self._deleter.fault()
        if any(outcome.shortfall):
            outcome.holding = self._what_holds(fill)
        return outcome

    def _free(self, planner: Planner[File], fill: Fill, need: Need) -> None:
        for batch in planner.batches(self._steps(), BATCH):
            self._take(batch, planner, fill)
            if need.inodes:  # folders count too
                planner.credit(0, self._deleter.prune())
            goal = f" of {round_size(need.bytes)}" * bool(need.bytes)
            self._site.progress(f"freed {round_size(self._freed)}{goal} in {self._deleted:,} files")

    def _steps(self) -> list[Step]:
        if self._site.order.task.evict_path:
            return [Step(Stage.EVICTED, exhaustive=True)]
        purge = self._site.policy.purge
        steps = steps_for(purge.stages(), enforce_limits=purge.enforce_limits)
        # Without a single .cinfo file, the likelier story is a wrong layout than a cache full of orphans.
        return [step for step in steps if step.stage is not Stage.ORPHAN or self._census.saw_cinfo]

    def _next_file(self, stage: Stage, lot: str) -> File | None:
        key = (_PILES.get(stage, CANDIDATES), lot)
        if key not in self._piles:
            self._piles[key] = self._spool.take(key)
            if key[0] == CANDIDATES and not self._census.saw_cinfo and (ORPHANS, lot) in self._spool.runs:
                self._piles[key] = chain(self._piles[key], self._spool.take((ORPHANS, lot)))
        for row in self._piles[key]:
            if (file := File._make(row)).folder not in self._deleter.closed_folders:
                return file
        return None

    def _set_spares_aside(self) -> None:
        site = self._site
        for lot in [lot.name for lot in site.tree.lots.values() if lot.counts_unique and lot.is_active(site.order.at)]:
            files = map(File._make, self._spool.take((CANDIDATES, lot)))
            while page := list(islice(files, BATCH)):
                spares = set(site.overseer.ask(FindSpares([file.path for file in page])))
                self._spool.add((SPARES, lot), [file[:] for file in page if file.path in spares])
                self._spool.add((CANDIDATES, lot), [file[:] for file in page if file.path not in spares])

    def _take(self, batch: list[Pick[File]], planner: Planner[File], fill: Fill) -> None:
        if self._site.order.task.dry_run:
            for pick in batch:
                self._record(pick, pick.file.size)
            return
        for pick, fate in self._deleter.delete(batch):
            file = pick.file
            if fate is Fate.STAYS:
                planner.put_back(pick)
                continue
            if isinstance(fate, Removed):
                last_link = fate.links <= (file.links if fill.counts_files else 1)
                freed = fate.size if last_link else 0
                planner.credit(freed - file.size, (fate.inodes if fate.links == 1 else 0) - file.inodes)
                self._record(pick, freed)
            lots = self._census.lots
            size, objects, *being_written = lots[pick.lot]
            lots[pick.lot] = Tally(size - file.size, objects - file.objects, *being_written)

    def _record(self, pick: Pick[File], freed: int) -> None:
        stages = self._outcome.taken.setdefault(pick.lot, {})
        size, objects = stages.get(pick.stage, (0, 0))
        stages[pick.stage] = (size + freed, objects + pick.file.objects)
        self._freed += freed
        self._deleted += 1

    def _what_holds(self, fill: Fill) -> str:
        census, outcome = self._census, self._outcome
        left = {name: tally.bytes for name, tally in census.lots.items()}
        for name in outcome.taken if self._site.order.task.dry_run else ():
            left[name] -= outcome.freed(name)[0]
        parts = {f"in files {_SHIELDS[shield]}": size for shield, size in census.shielded.items()}
        largest = ", ".join(f"{name} {round_size(left[name])}" for name in sorted(left, key=lambda n: -left[n])[:3])
        rest = "could not be deleted" if self._deleter.failures else "no stage of purge.order may take"
        parts[f"in files that {rest} (the largest lots: {largest})"] = sum(left.values()) - census.shielded.total()
        parts["on the filesystem, but not in the cache's files"] = fill.used - self._freed - sum(left.values())
        told = [f"{round_size(size)} {what}" for what, size in sorted(parts.items(), key=lambda p: -p[1]) if size > 0]
        if outcome.shortfall.inodes:
            files = sum(tally.objects for tally in census.lots.values())
            told.append(f"{fill.inodes_used:,} inodes were in use, and the cache keeps {files:,} files")
        return "; ".join(told)

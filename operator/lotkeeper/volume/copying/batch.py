"""Carries out one batch of a copy run."""

import errno
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import cast

from lotkeeper.lots.paths import printable
from lotkeeper.protocol import CopyOrder, CopyResult, CopyTrouble, Item
from lotkeeper.volume.copying.destination import Destination
from lotkeeper.volume.copying.entries import find_entries
from lotkeeper.volume.copying.messages import CopyFailed, Verified
from lotkeeper.volume.copying.old_copies import OldCopies
from lotkeeper.volume.copying.reading import read_item
from lotkeeper.volume.copying.receiving import Reception
from lotkeeper.volume.copying.sources import CopySource
from lotkeeper.volume.copying.workers import CopyThreads
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.storage.base import Changed

_ASKED_AHEAD = 32  # small files, on one connection
_IN_THE_WAY = (errno.EEXIST, errno.ENOTEMPTY, errno.ENOTDIR, errno.EISDIR, errno.ELOOP)
_FIXES = {
    errno.EACCES: "; let the Job's user, or the bucket's key, write there",
    errno.EXDEV: "; its folder must be on the same filesystem as the top of the cache",
}


class CopyingBatch:
    def __init__(self, run: VolumeRun, destination: Destination, old_copies: OldCopies, threads: CopyThreads) -> None:
        self.results: dict[int, CopyResult] = {}  # by the id of each order that has ended
        self._run = run
        self._destination = destination
        self._old_copies = old_copies
        self._threads = threads

    def fail(self, number: int, failure: CopyFailed) -> None:
        self.results[number] = CopyResult(number, None, failure.trouble, str(failure))

    @contextmanager
    def _attempt(self, order: CopyOrder) -> Iterator[None]:
        """What goes wrong with one file does not stop the others."""
        try:
            yield
        except CopyFailed as failure:
            self.fail(order.id, failure)
        except (Changed, OSError) as error:
            if isinstance(error, Changed) or error.errno in _IN_THE_WAY:
                self.fail(
                    order.id, CopyFailed("something else has that name, or a folder's above it", CopyTrouble.CHANGED)
                )
            else:
                cause = printable(error.strerror or str(error))
                self.fail(order.id, CopyFailed(f"it cannot be written: {cause}{_FIXES.get(error.errno or 0, '')}"))

    def _take_old(self, orders: Sequence[CopyOrder], replacing: Sequence[Reception] = ()) -> None:
        replacements = {each.order.id: each.incoming.replace for each in replacing}
        for number, failure in self._old_copies.take(orders, replacements).items():
            self.fail(number, failure)

    def work_in_place(self, orders: Sequence[CopyOrder]) -> None:
        """Those that need no source."""
        removals = [order for order in orders if order.stage]
        self._take_old(removals)
        self.results |= {order.id: CopyResult(order.id) for order in removals if order.id not in self.results}
        items = {order.id: cast(Item, order.own) for order in orders if not order.stage}
        found = find_entries(self._run, [item.path for item in items.values() if item.entry_files is not None])

        def compute_checksum(order: CopyOrder) -> None:
            item = items[order.id]
            with self._attempt(order):
                try:
                    for message in read_item(self._run, item, found.parts_of(item.path)):
                        self._run.progress("comparing copies")
                        if isinstance(message, Verified):
                            self.results[order.id] = CopyResult(order.id, item._replace(checksum=message.checksum))
                except CopyFailed as failure:
                    is_changed = failure.trouble is CopyTrouble.SOURCE_CHANGED
                    raise CopyFailed(str(failure), CopyTrouble.CHANGED if is_changed else failure.trouble) from None

        self._threads.work_on(compute_checksum, [order for order in orders if not order.stage])

    def receive(self, orders: Sequence[CopyOrder], source: CopySource) -> None:
        """An old copy goes only once the new one is at hand, unless it is an entry in a bucket."""
        receptions = [Reception(self._run, self._destination, source, order) for order in orders]
        replacing = [each for each in receptions if each.order.stage]
        first = [each for each in replacing if not each.waits_for_the_old_copy]
        self._threads.work_on(self._attempting(Reception.check_can_be_kept), first)
        self._take_old([each.order for each in self._going_on(first)])
        self._stage(self._going_on(receptions), source)
        self._conclude([each for each in self._going_on(receptions) if not each.waits_for_the_old_copy])
        later = self._going_on(replacing)
        self._take_old([each.order for each in later], [each for each in later if not each.is_entry])
        self._conclude(self._going_on(later))
        for reception in receptions:
            reception.incoming.discard()

    def _going_on(self, receptions: Sequence[Reception]) -> list[Reception]:
        return [each for each in receptions if each.order.id not in self.results]

    def _attempting(self, step: Callable[[Reception], None]) -> Callable[[Reception], None]:
        def attempt(reception: Reception) -> None:
            with self._attempt(reception.order):
                step(reception)

        return attempt

    def _stage(self, receptions: Sequence[Reception], source: CopySource) -> None:
        """The syncs come together at the end, since a disk then serves many with one flush."""
        stage, sync = self._attempting(Reception.stage), self._attempting(lambda each: each.incoming.sync())

        def stage_in_turn(group: Sequence[Reception]) -> None:
            self._run.cache.rewind()
            source.ask_ahead([each.order for each in group])
            for reception in group:
                stage(reception)

        small = [each for each in receptions if each.is_asked_ahead]
        groups = [small[start : start + _ASKED_AHEAD] for start in range(0, len(small), _ASKED_AHEAD)]
        self._threads.work_on_small(stage_in_turn, groups)
        self._threads.work_on(stage, [each for each in receptions if not each.is_asked_ahead])
        self._threads.work_on(sync, self._going_on(receptions))

    def _conclude(self, receptions: Sequence[Reception]) -> None:
        def conclude(reception: Reception) -> None:
            reception.publish()
            self.results[reception.order.id] = CopyResult(reception.order.id, reception.as_it_is_here())

        work_on = self._threads.work_on if self._run.cache.is_bucket else self._threads.work_on_small
        work_on(self._attempting(conclude), receptions)

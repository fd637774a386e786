"""What a run does on a bucket before it walks it."""

from typing import cast

from lotkeeper.protocol import AskUses, RunKind
from lotkeeper.volume.buckets.checks import check_heeds_conditions
from lotkeeper.volume.buckets.storage import BucketStorage
from lotkeeper.volume.run import VolumeRun


def prepare_walk(run: VolumeRun) -> None:
    contents = cast(BucketStorage, run.cache).contents
    task = run.order.task
    is_purge = run.order.kind == RunKind.PURGE
    if task.repair or (is_purge and not task.dry_run):
        check_heeds_conditions(contents.store)
    contents.list_once("/", lambda count: run.progress(f"listed {count:,} objects"))
    after = ""
    while is_purge and (uses := run.coordinator.ask(AskUses(after))):  # a bucket has no access times
        contents.index.note_uses(uses)
        after = uses[-1].path

"""Which files are short of copies, and what is under way."""

from lotkeeper.answers.copies import CopyOverview, CopyTaskInfo, LotCopies, ShortFileInfo
from lotkeeper.errors import NotFound
from lotkeeper.keeper import records
from lotkeeper.keeper.peer_volumes import known_volumes
from lotkeeper.keeper.queries.common import MOST_LISTED, volume_names
from lotkeeper.keeper.review.reports import NOT_REVIEWED, REPLICATED
from lotkeeper.keeper.snapshot import Snapshot
from lotkeeper.store import copy_tasks, replication
from lotkeeper.store.database import Session
from lotkeeper.store.models import CopyState
from lotkeeper.store.values import Replication

_SHOWN = (CopyState.COPYING, CopyState.FAILED, CopyState.QUEUED)


def overview(session: Session, snapshot: Snapshot, lot: str | None) -> CopyOverview:
    if lot is not None and not snapshot.tree[lot].may_have_spares:
        raise NotFound(f"the lot {lot} asks for no copies; give it spec.copies")
    found = records.require(session, snapshot)
    policy = found.policy.id
    of_peers = {number: str(volume) for number, volume in known_volumes(session, snapshot, found).items()}
    names = volume_names(session, policy)
    lots = sorted(each.name for each in snapshot.accepted.with_copies if lot in (None, each.name))
    reports = replication.reports(session, policy)
    tasks = [task for task in copy_tasks.on_volumes(session, names, _SHOWN) if lot in (None, task.lot)]
    tasks.sort(key=lambda task: _SHOWN.index(CopyState(task.state)))
    listed = [
        CopyTaskInfo(
            lot=task.lot,
            path=task.path,
            purpose=task.purpose,
            source=names[task.source_id] if task.source_id else of_peers.get(task.peer_volume_id or 0),
            volume=names[task.volume_id],
            state=task.state,
            size=task.length,
            message=task.message,
        )
        for task in tasks[:MOST_LISTED]
    ]
    return CopyOverview(
        lots=[_lot_copies(name, reports.get(name, NOT_REVIEWED)) for name in lots],
        tasks=listed,
        queued=sum(task.state == CopyState.QUEUED for task in tasks),
    )


def _lot_copies(lot: str, report: Replication) -> LotCopies:
    return LotCopies(
        lot=lot,
        replicated=report.reason == REPLICATED,
        reason=report.reason,
        message=report.message,
        short_files=report.short,
        examples=[ShortFileInfo(**each._asdict()) for each in report.examples],
        archived_bytes=report.archived_bytes,
    )

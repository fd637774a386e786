"""What peers have, and a policy's own volumes lack."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, bindparam, case, exists, func, or_, select
from sqlalchemy.orm import Session

from lotkeeper.protocol import PeerFile
from lotkeeper.store.models import FileRow, PeerFileRow, PeerVolumeRow
from lotkeeper.store.peers import PeerCopy
from lotkeeper.store.replication import bucket_ranges, starts_with

_COLUMNS = [getattr(PeerFileRow, name) for name in PeerFile._fields]


class EntryFiles(NamedTuple):
    """Those that a peer's volume lists as an entry's."""

    files: int
    length: int
    inside: int  # how many lie in its folder
    here: int  # and how many are on the policy's own volumes
    volume_id: int | None  # one that has all of those, if one is found


def _is_here(volume_ids: Collection[int]) -> tuple[ColumnElement[bool], ...]:
    return FileRow.volume_id.in_(volume_ids), FileRow.bucket == PeerFileRow.bucket, FileRow.path == PeerFileRow.path


def pages(
    session: Session, peer_volume_ids: Collection[int], volume_ids: Collection[int], starts: Collection[str]
) -> Iterator[dict[str, list[PeerCopy]]]:
    """The files and whole entries with those starts that none of the volumes has, by their paths."""
    row = PeerFileRow
    is_item = or_(row.entry.is_(None), row.entry_files.is_not(None))
    query = select(row.peer_volume_id, *_COLUMNS).where(row.peer_volume_id.in_(peer_volume_ids), is_item)
    query = query.where(starts_with(row.path, starts), ~exists().where(*_is_here(volume_ids)))
    query = query.where(row.bucket >= bindparam("start"), row.bucket < bindparam("end"))
    rows = session.scalar(select(func.sum(PeerVolumeRow.files)).where(PeerVolumeRow.id.in_(peer_volume_ids)))
    for bounds in bucket_ranges(int(rows or 0)):
        found: dict[str, list[PeerCopy]] = {}
        for peer_volume_id, *fields in session.connection().execute(query, bounds).all():
            file = PeerFile._make(fields)
            found.setdefault(file.path, []).append(PeerCopy(peer_volume_id, file))
        if found:
            yield found


def entry_files(
    session: Session, peer_volume_id: int, volume_ids: Collection[int], starts: Collection[str]
) -> dict[str, EntryFiles]:
    """By entry, for all with those starts. It reads all of that volume's rows."""
    row = PeerFileRow
    is_inside = func.substr(row.path, 1, func.length(row.entry)) == row.entry
    holder = select(func.max(FileRow.volume_id)).where(*_is_here(volume_ids)).scalar_subquery()
    each = select(row.entry, row.length, case((is_inside, 1)).label("inside"), holder.label("holder"))
    each = each.where(row.peer_volume_id == peer_volume_id, row.entry.is_not(None), row.entry_files.is_(None))
    files = each.where(starts_with(row.entry, starts)).subquery().c
    # As a float, since a peer's lengths may add up to more than an integer holds.
    sums = (func.count(), func.sum(files.length * 1.0), func.count(files.inside), func.count(files.holder))
    has_all = case((func.min(files.holder) == func.max(files.holder), func.max(files.holder)))
    rows = session.connection().execute(select(files.entry, *sums, has_all).group_by(files.entry))
    return {entry: EntryFiles(count, int(length), *rest) for entry, count, length, *rest in rows}


def files_of(session: Session, peer_volume_id: int, entries: Sequence[str]) -> dict[str, list[PeerFile]]:
    """By entry."""
    found: dict[str, list[PeerFile]] = {entry: [] for entry in entries}
    query = select(*_COLUMNS).filter_by(peer_volume_id=peer_volume_id, entry_files=None)
    for row in session.connection().execute(query.where(PeerFileRow.entry.in_(entries))) if entries else ():
        found[row.entry].append(PeerFile._make(row))
    return found

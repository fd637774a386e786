"""What was harvested from peers. It has tables of its own, which nothing reads that decides a deletion."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import bindparam, delete, func, select
from sqlalchemy.orm import Session

from lotkeeper.protocol import PeerFile, bucket_of
from lotkeeper.store.bulk import insert_rows
from lotkeeper.store.columns import path_bytes
from lotkeeper.store.models import PeerFileRow, PeerVolumeRow

_PATHS_AT_ONCE = 1000
_COLUMNS = [getattr(PeerFileRow, name) for name in PeerFile._fields]
# Each `locate` runs these, and building a query takes as long as running it.
_VOLUMES = select(PeerVolumeRow).where(PeerVolumeRow.peer_id.in_(bindparam("peers", expanding=True)))
_AT_PATHS = select(PeerFileRow.peer_volume_id, *_COLUMNS).where(
    PeerFileRow.peer_volume_id.in_(bindparam("volumes", expanding=True)),
    PeerFileRow.bucket.in_(bindparam("buckets", expanding=True)),
    PeerFileRow.path.in_(bindparam("paths", expanding=True)),
)


class PeerCopy(NamedTuple):
    peer_volume_id: int
    file: PeerFile


class Extent(NamedTuple):
    """What some rows take of the database."""

    files: int
    name_bytes: int


def volumes(session: Session, peer_ids: Collection[int]) -> list[PeerVolumeRow]:
    found = session.scalars(_VOLUMES, {"peers": list(peer_ids)}) if peer_ids else ()
    return sorted(found, key=lambda row: (row.peer_id, row.name))


def find_volume(session: Session, peer_id: int, name: str) -> PeerVolumeRow | None:
    return session.scalar(select(PeerVolumeRow).filter_by(peer_id=peer_id, name=name))


def forget(session: Session, peer_id: int) -> None:
    session.execute(delete(PeerVolumeRow).filter_by(peer_id=peer_id))


def at_paths(session: Session, peer_volume_ids: Collection[int], paths: Sequence[str]) -> list[PeerCopy]:
    found: list[PeerCopy] = []
    for start in range(0, len(paths) if peer_volume_ids else 0, _PATHS_AT_ONCE):
        some = list(paths[start : start + _PATHS_AT_ONCE])
        chosen = {"volumes": list(peer_volume_ids), "buckets": sorted(set(map(bucket_of, some))), "paths": some}
        rows = session.connection().execute(_AT_PATHS, chosen)
        found += (PeerCopy(row[0], PeerFile._make(row[1:])) for row in rows)
    return found


def extent_of(files: Sequence[PeerFile]) -> Extent:
    return Extent(len(files), sum(len(path_bytes(file.path + (file.entry or ""))) for file in files))


def extent_in(session: Session, peer_volume_id: int, buckets: Collection[int]) -> Extent:
    row = PeerFileRow
    names = func.length(row.path) + func.coalesce(func.length(row.entry), 0)
    query = select(func.count(), func.sum(names)).where(row.peer_volume_id == peer_volume_id, row.bucket.in_(buckets))
    files, name_bytes = session.connection().execute(query).one()
    return Extent(files, int(name_bytes or 0))


def replace_buckets(session: Session, peer_volume_id: int, buckets: Collection[int], files: Sequence[PeerFile]) -> None:
    """`files` are all that those buckets have now."""
    row = PeerFileRow
    session.connection().execute(delete(row).where(row.peer_volume_id == peer_volume_id, row.bucket.in_(buckets)))
    insert_rows(session, (row.peer_volume_id, row.bucket, *_COLUMNS), [(peer_volume_id, *_values(f)) for f in files])


def _values(file: PeerFile) -> tuple[object, ...]:
    path, length, written_at, checksum, entry, entry_files = file
    entry_bytes = None if entry is None else path_bytes(entry)
    return bucket_of(path), path_bytes(path), length, written_at, checksum, entry_bytes, entry_files

"""The list of each volume's files. They are spread over buckets by their paths, and each bucket has a digest."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from sqlalchemy import delete, func, or_, select
from sqlalchemy.orm import Session

from lotkeeper.lots.paths import join
from lotkeeper.protocol import Listed
from lotkeeper.store.bulk import insert_rows
from lotkeeper.store.columns import path_bytes
from lotkeeper.store.models import BucketRow, FileRow, FindingRow

_MOST_PARAMETERS = 10_000


class Stored(NamedTuple):
    id: int
    length: int
    bytes: int
    written_at: int
    entry: str | None
    checksum: str | None


class Discrepancy(NamedTuple):
    path: str
    kind: str
    detail: str


def digests(session: Session, volume_id: int) -> dict[int, int]:
    query = select(BucketRow.bucket, BucketRow.digest).filter_by(volume_id=volume_id)
    return dict(session.connection().execute(query).all())


def set_digests(session: Session, volume_id: int, by_bucket: Mapping[int, int]) -> None:
    session.execute(delete(BucketRow).filter_by(volume_id=volume_id).where(BucketRow.bucket.in_(by_bucket)))
    rows = [(volume_id, bucket, digest) for bucket, digest in by_bucket.items() if digest]
    insert_rows(session, (BucketRow.volume_id, BucketRow.bucket, BucketRow.digest), rows)


def in_buckets(session: Session, volume_id: int, buckets: Collection[int]) -> dict[str, Stored]:
    row = FileRow
    query = select(row.path, row.id, row.length, row.bytes, row.written_at, row.entry, row.checksum)
    rows = session.connection().execute(query.where(row.volume_id == volume_id, row.bucket.in_(buckets)))
    return {found[0]: Stored._make(found[1:]) for found in rows.all()}


def add(session: Session, volume_id: int, files: Iterable[Listed]) -> None:
    row = FileRow
    columns = (row.volume_id, row.bucket, row.path, row.length, row.bytes, row.written_at, row.entry, row.checksum)
    rows = [
        (
            volume_id,
            f.bucket,
            path_bytes(f.path),
            f.length,
            f.size,
            f.written,
            path_bytes(f.entry) if f.entry else None,
            f.checksum,
        )
        for f in files
    ]
    insert_rows(session, columns, rows)


def remove(session: Session, ids: Sequence[int]) -> None:
    for start in range(0, len(ids), _MOST_PARAMETERS):
        session.connection().execute(delete(FileRow).where(FileRow.id.in_(ids[start : start + _MOST_PARAMETERS])))


def clear(session: Session, volume_id: int) -> None:
    for table in (FileRow, BucketRow):
        session.execute(delete(table).filter_by(volume_id=volume_id))


def copies(session: Session, volume_ids: Collection[int], buckets_by_path: Mapping[str, int]) -> list[FileRow]:
    query = select(FileRow).where(FileRow.volume_id.in_(volume_ids), FileRow.bucket.in_(set(buckets_by_path.values())))
    return list(session.scalars(query.where(FileRow.path.in_(buckets_by_path))))


def by_path(session: Session, volume_ids: Collection[int]) -> Iterator[tuple[str, dict[int, int]]]:
    """Streams each file: the path or entry that it counts for, and the bytes of its copy on each volume."""
    row = FileRow
    query = select(row.path, row.entry, row.volume_id, row.bytes).where(row.volume_id.in_(volume_ids))
    rows = session.execute(query.order_by(row.bucket, row.path, row.entry).execution_options(yield_per=5000))
    for (path, entry), found in groupby(rows, attrgetter("path", "entry")):
        yield entry or path, {volume_id: size for *_, volume_id, size in found}


def copies_in_entries(
    session: Session, volume_ids: Collection[int], entries: Collection[str]
) -> Iterator[list[FileRow]]:
    """Streams the copies of each file that counts for one of the entries. It reads the whole inventory."""
    query = select(FileRow).where(FileRow.volume_id.in_(volume_ids), FileRow.entry.in_(entries))
    rows = session.scalars(query.order_by(FileRow.bucket, FileRow.path).execution_options(yield_per=5000))
    for _, found in groupby(rows, attrgetter("path")):
        yield list(found)


def remove_folders(session: Session, volume_id: int, entries: Collection[str]) -> set[int]:
    """The files in these entries' folders. Returns their buckets."""
    is_inside = func.substr(FileRow.path, 1, func.length(FileRow.entry)) == FileRow.entry
    chosen = (FileRow.volume_id == volume_id, FileRow.entry.in_(entries), is_inside)
    buckets = set(session.scalars(select(FileRow.bucket).where(*chosen).distinct()))
    session.connection().execute(delete(FileRow).where(*chosen))
    return buckets


def within(session: Session, volume_id: int, path: str) -> Iterator[tuple[str, int]]:
    """Streams the path and bytes of each file at or below a path."""
    prefix = join(path, "")
    below = (FileRow.path > prefix) & (FileRow.path < prefix[:-1] + chr(ord("/") + 1))
    query = select(FileRow.path, FileRow.bytes).filter_by(volume_id=volume_id).where(or_(FileRow.path == path, below))
    yield from session.execute(query.execution_options(yield_per=5000))


def add_findings(session: Session, run_id: int, findings: Iterable[Discrepancy]) -> None:
    columns = (FindingRow.run_id, FindingRow.path, FindingRow.kind, FindingRow.detail)
    insert_rows(session, columns, [(run_id, path_bytes(path), kind, detail) for path, kind, detail in findings])


def findings(session: Session, run_id: int, most: int) -> tuple[dict[str, int], list[FindingRow]]:
    """How many there are of each kind, and the first ones."""
    counts = session.execute(select(FindingRow.kind, func.count()).filter_by(run_id=run_id).group_by(FindingRow.kind))
    first = select(FindingRow).filter_by(run_id=run_id).order_by(FindingRow.kind, FindingRow.path).limit(most)
    return dict(counts.all()), list(session.scalars(first))

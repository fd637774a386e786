"""The list of each volume's files. They are spread over buckets by their paths, and each bucket has a digest."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import groupby, islice
from operator import attrgetter
from typing import Any, NamedTuple

from sqlalchemy import bindparam, delete, func, or_, select, update
from sqlalchemy.orm import InstrumentedAttribute, Session

from lotkeeper.lots.versions import Version
from lotkeeper.protocol import SHA256, Item, Listed, bucket_of
from lotkeeper.store.bulk import insert_rows
from lotkeeper.store.columns import is_below, path_bytes
from lotkeeper.store.models import BucketRow, ChangeRow, FileRow, FindingRow, VolumeRow, new_epoch

UNKNOWN_DIGEST = -1

_MOST_PARAMETERS = 10_000
_PATHS_AT_ONCE = 1000
_IS_A_FILE = FileRow.entry_files.is_(None)


class Stored(NamedTuple):
    """A row of the inventory. Reviews read a great many, so they are no ORM objects."""

    id: int
    volume_id: int
    path: str
    length: int
    bytes: int
    written_at: int
    entry: str | None
    checksum: str | None
    stamp: int | None
    entry_files: int | None
    revision: int
    version: str | None
    damage: int

    @property
    def is_item(self) -> bool:
        """Whether it is copied by itself, and not as a part of an entry."""
        return self.entry is None or self.entry_files is not None

    @property
    def sha256(self) -> str | None:
        """A pin's checksum may be one that proves nothing."""
        return self.checksum if self.checksum and self.checksum.startswith(SHA256) else None

    @property
    def lineage(self) -> Version:
        return (
            Version.parse(self.version) if self.version else Version(self.written_at, {self.volume_id: self.revision})
        )

    @property
    def item(self) -> Item:
        path = self.entry or self.path
        return Item(path, self.length, self.written_at, self.stamp, self.entry_files, self.sha256, self.bytes)


class NewRow(NamedTuple):
    file: Listed
    revision: int
    version: str | None = None
    damage: int = 0


_STORED = select(*(getattr(FileRow, name) for name in Stored._fields))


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


def forget_digests(session: Session, volume_id: int, buckets: Iterable[int]) -> None:
    """So that the next scan sends the files of these buckets."""
    set_digests(session, volume_id, dict.fromkeys(buckets, UNKNOWN_DIGEST))


def in_buckets(session: Session, volume_id: int, buckets: Collection[int]) -> dict[str, Stored]:
    rows = session.connection().execute(_STORED.where(FileRow.volume_id == volume_id, FileRow.bucket.in_(buckets)))
    return {row.path: row for row in map(Stored._make, rows.all())}


def at_paths(session: Session, volume_ids: Collection[int], paths: Iterable[str]) -> dict[str, list[Stored]]:
    found: dict[str, list[Stored]] = {}
    ordered = iter(sorted((bucket_of(path), path) for path in set(paths)))
    while some := list(islice(ordered, _PATHS_AT_ONCE)):
        buckets, wanted = zip(*some, strict=True)
        query = _STORED.where(FileRow.volume_id.in_(volume_ids), FileRow.bucket.in_(set(buckets)))
        for row in map(Stored._make, session.connection().execute(query.where(FileRow.path.in_(wanted))).all()):
            found.setdefault(row.path, []).append(row)
    return found


def add(session: Session, volume_id: int, new: Iterable[NewRow]) -> None:
    row = FileRow
    columns = (
        *(row.volume_id, row.bucket, row.path, row.length, row.bytes, row.written_at, row.entry, row.checksum),
        *(row.stamp, row.entry_files, row.revision, row.version, row.damage),
    )
    rows = [
        (volume_id, bucket, path_bytes(path), length, size, written, entry and path_bytes(entry), *rest, *lineage)
        for (bucket, path, length, size, written, entry, *rest), *lineage in new
    ]
    insert_rows(session, columns, rows)


def amend(session: Session, column: InstrumentedAttribute[Any], values: Mapping[int, object]) -> None:
    """By the ids of the rows."""
    if values:
        statement = update(FileRow).where(FileRow.id == bindparam("row")).values({column: bindparam("value")})
        session.connection().execute(statement, [{"row": row, "value": value} for row, value in values.items()])


def remove(session: Session, ids: Sequence[int]) -> None:
    for start in range(0, len(ids), _MOST_PARAMETERS):
        session.connection().execute(delete(FileRow).where(FileRow.id.in_(ids[start : start + _MOST_PARAMETERS])))


def clear(session: Session, volume_id: int) -> None:
    for table in (FileRow, BucketRow, ChangeRow):
        session.execute(delete(table).filter_by(volume_id=volume_id))
    session.execute(update(VolumeRow).filter_by(id=volume_id).values(epoch=new_epoch()))


def copies(session: Session, volume_ids: Collection[int], path: str) -> list[Stored]:
    return at_paths(session, volume_ids, [path]).get(path, [])


def by_path(session: Session, volume_ids: Collection[int]) -> Iterator[tuple[str, dict[int, int]]]:
    """Streams each file: the path or entry that it counts for, and the bytes of its copy on each volume."""
    row = FileRow
    query = select(row.path, row.entry, row.volume_id, row.bytes).where(row.volume_id.in_(volume_ids), _IS_A_FILE)
    rows = session.execute(query.order_by(row.bucket, row.path, row.entry).execution_options(yield_per=5000))
    for (path, entry), found in groupby(rows, attrgetter("path", "entry")):
        yield entry or path, {volume_id: size for *_, volume_id, size in found}


def remove_folders(session: Session, volume_id: int, entries: Collection[str]) -> set[int]:
    """The files in these entries' folders. Returns their buckets."""
    is_inside = func.substr(FileRow.path, 1, func.length(FileRow.entry)) == FileRow.entry
    chosen = (FileRow.volume_id == volume_id, FileRow.entry.in_(entries), is_inside)
    buckets = set(session.scalars(select(FileRow.bucket).where(*chosen).distinct()))
    session.connection().execute(delete(FileRow).where(*chosen))
    return buckets


def within(session: Session, volume_id: int, path: str) -> Iterator[tuple[str, int]]:
    """Streams the path and bytes of each file at or below a path."""
    below = is_below(FileRow.path, path)
    query = select(FileRow.path, FileRow.bytes).filter_by(volume_id=volume_id).where(or_(FileRow.path == path, below))
    yield from session.execute(query.where(_IS_A_FILE).execution_options(yield_per=5000))


def has_below(session: Session, volume_id: int, folder: str) -> bool:
    """Return whether the volume has a file anywhere below a folder."""
    query = select(FileRow.id).filter_by(volume_id=volume_id).where(is_below(FileRow.path, folder))
    return session.scalar(query.limit(1)) is not None


def add_findings(session: Session, run_id: int, findings: Iterable[Discrepancy]) -> None:
    columns = (FindingRow.run_id, FindingRow.path, FindingRow.kind, FindingRow.detail)
    insert_rows(session, columns, [(run_id, path_bytes(path), kind, detail) for path, kind, detail in findings])


def findings(session: Session, run_id: int, most: int) -> tuple[dict[str, int], list[FindingRow]]:
    """How many there are of each kind, and the first ones."""
    counts = session.execute(select(FindingRow.kind, func.count()).filter_by(run_id=run_id).group_by(FindingRow.kind))
    first = select(FindingRow).filter_by(run_id=run_id).order_by(FindingRow.kind, FindingRow.path).limit(most)
    return dict(counts.all()), list(session.scalars(first))

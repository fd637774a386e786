"""Files as sites tell each other of them: a volume's own, and those that were harvested. Both are read by bucket."""

import hashlib
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from sqlalchemy import Select, bindparam, select
from sqlalchemy.orm import Session

from lotkeeper.lots.paths import why_not_shared
from lotkeeper.protocol import BUCKETS, BUCKETS_IN_A_SLICE, PeerFile
from lotkeeper.store.models import Damage, FileRow, PeerFileRow

Listing = Iterator[tuple[int, list[PeerFile]]]  # each bucket, the empty ones too, with its files

_ROWS_AT_ONCE = 1000
_MOST_BUCKETS_AT_ONCE = 4096
_DIGESTED_AT_ONCE = 20_000  # files


def _query(row: type[FileRow | PeerFileRow]) -> Select[Any]:
    query = select(row.bucket, *(getattr(row, name) for name in PeerFile._fields))
    return query.where(row.bucket.in_(bindparam("buckets", expanding=True)))


_OWN = _query(FileRow).where(FileRow.volume_id == bindparam("id"), FileRow.damage == int(Damage.NONE))
_HARVESTED = _query(PeerFileRow).where(PeerFileRow.peer_volume_id == bindparam("id"))


def of_volume(session: Session, volume_id: int, buckets: Sequence[int]) -> Listing:
    """Without what is corrupt, or has a path that a peer would refuse."""
    for bucket, files in _read(session, _OWN, volume_id, buckets):
        yield bucket, [file for file in files if not why_not_shared(file.path)]


def of_peer_volume(session: Session, peer_volume_id: int, buckets: Sequence[int]) -> Listing:
    return _read(session, _HARVESTED, peer_volume_id, buckets)


def _read(session: Session, query: Select[Any], volume_id: int, buckets: Sequence[int]) -> Listing:
    """It asks for more buckets at a time while they have few files, so that its reader can stop at little cost."""
    position, width = 0, 4
    while some := list(buckets[position : position + width]):
        rows = session.connection().execute(query, {"id": volume_id, "buckets": some}).all()
        files: dict[int, list[PeerFile]] = {bucket: [] for bucket in some}
        for row in rows:
            files[row[0]].append(PeerFile._make(row[1:]))
        yield from files.items()
        position += width
        if len(rows) < _ROWS_AT_ONCE:
            width = min(2 * width, _MOST_BUCKETS_AT_ONCE)


def buckets_from(first_slice: int) -> range:
    return range(first_slice * BUCKETS_IN_A_SLICE, BUCKETS)


def digests(listing: Listing) -> list[str]:
    """Of its first slices, and of at least one. Sites of different releases compare them, so they never change."""
    found = []
    count = 0
    for _, buckets in groupby(listing, lambda bucket: bucket[0] // BUCKETS_IN_A_SLICE):
        lines = sorted(_line(file) for _, files in buckets for file in files)
        found.append(hashlib.sha256(b"".join(lines)).hexdigest())
        if (count := count + len(lines)) >= _DIGESTED_AT_ONCE:
            break
    return found


def _line(file: PeerFile) -> bytes:
    return "".join("\0" if field is None else f"{field}\0" for field in file).encode(errors="surrogateescape")

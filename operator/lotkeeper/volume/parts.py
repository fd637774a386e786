"""What an entry is made of, and the figures by which the inventory knows it as a whole."""

import hashlib
import stat
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import NamedTuple

from lotkeeper.lots.copies import size_of_copy
from lotkeeper.lots.paths import is_entry_folder, join, split
from lotkeeper.lots.quantities import saturated
from lotkeeper.protocol import SHA256, Item, path_number
from lotkeeper.volume.folder_files import stat_at
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.storage.base import BLOCK, NANOSECONDS, Stat, Storage
from lotkeeper.volume.walk import Walker

PIECE = 2**20
_MAX_PLAIN_TIME = 2**61


def split_mtime(nanoseconds: int) -> tuple[int, int]:
    """Return a modification time as milliseconds that fit in 64 bits, and the nanoseconds that remain.

    tmpfs and btrfs accept 64 bits of seconds. Such a time is wrapped instead of clamped, so that it still changes when
    the file is given another absurd time.
    """
    written, stamp = divmod(nanoseconds, NANOSECONDS)
    if abs(written) > _MAX_PLAIN_TIME:
        wrapped = _MAX_PLAIN_TIME + abs(written) % (_MAX_PLAIN_TIME - 1)
        written = wrapped if written > 0 else -wrapped
    return written, stamp


class Summary(NamedTuple):
    """Of files and links. Their order does not matter."""

    length: int = 0
    size: int = 0  # that a copy is likely to take
    written: int = 0  # the last, in nanoseconds
    stamp: int = 0
    files: int = 0

    def plus(self, path: str, length: int, size: int, written: int) -> "Summary":
        return Summary(
            self.length + length,
            self.size + size_of_copy(length, size),
            max(self.written, written),
            (self.stamp + hash((path_number(path), length, written))) % 2**62,
            self.files + 1,
        )

    def plus_stats(self, files: Iterable[tuple[str, Stat]]) -> "Summary":
        summary = self
        for path, found in files:
            if is_copied(found):
                summary = summary.plus(path, found.st_size, found.st_blocks * BLOCK, found.st_mtime_ns)
        return summary

    def as_item(self, path: str, checksum: str | None = None) -> Item:
        written, _ = split_mtime(self.written)
        return Item(path, saturated(self.length), written, self.stamp, self.files, checksum, saturated(self.size))


def with_blobs(summary: Summary, blobs: Iterable[File]) -> Summary:
    for blob in blobs:
        summary = summary.plus(blob.path, blob.length, blob.size, blob.written)
    return summary


def is_copied(found: Stat) -> bool:
    return stat.S_ISREG(found.st_mode) or stat.S_ISLNK(found.st_mode)


def file_item(path: str, found: Stat, checksum: str | None = None) -> Item:
    written, stamp = split_mtime(found.st_mtime_ns)
    return Item(path, saturated(found.st_size), written, stamp, None, checksum, saturated(found.st_blocks * BLOCK))


class EntryParts(NamedTuple):
    """What a scan has found outside an entry's own path."""

    blobs: tuple[str, ...] = ()
    companions: tuple[str, ...] = ()


def stats_of(cache: Storage, entry: str, blobs: Iterable[str]) -> dict[str, Stat]:
    """Of its folders, files, links and blobs, by path. Raises OSError."""

    def give_up(folder: str, error: OSError) -> None:
        raise OSError(error.errno, error.strerror, folder)

    stats = {}
    with closing(cache.reopened()) as storage:
        tops = [entry.removesuffix("/")] if is_entry_folder(entry) else []
        for listing in Walker(storage, give_up, lists_every_folder=True).walk(*tops):
            stats[listing.folder.path] = listing.folder_stat
            named = zip(listing.names, listing.stats, strict=True)
            stats |= {join(listing.folder.path, name): found for name, found in named if is_copied(found)}
        for path in (*blobs, *(() if tops else [entry])):
            if (found := stat_at(storage, path)) and is_copied(found):
                stats[path] = found
    return stats


def pieces_of(cache: Storage, path: str, found: Stat) -> Iterator[bytes]:
    """The content of a file, or the text of a link. Raises OSError."""
    folder, name = split(path)
    if stat.S_ISLNK(found.st_mode):
        yield link_content(cache.open(folder).read_link(name))
        return
    with cache.open(folder).open_to_read(name).stream as file:
        while piece := file.read(PIECE):
            yield piece


def link_content(text: str) -> bytes:
    """Unlike that of any file that holds the same text."""
    return b"\0symlink\0" + text.encode(errors="surrogateescape")


def spelled(digest: "hashlib._Hash") -> str:
    return SHA256 + digest.hexdigest()


def checksum_of_part(run: VolumeRun, path: str, found: Stat) -> str:
    digest = hashlib.sha256()
    for piece in pieces_of(run.cache, path, found):
        digest.update(piece)
        run.progress("computing checksums")
    return spelled(digest)


def checksum_of_entry(checksums: dict[str, str]) -> str:
    """From those of its files, links and blobs, by path."""
    text = "".join(f"{path}\0{checksums[path]}\0" for path in sorted(checksums))
    return spelled(hashlib.sha256(text.encode(errors="surrogateescape")))


def read_checksum_of_entry(run: VolumeRun, stats: dict[str, Stat]) -> str:
    files = {path: found for path, found in stats.items() if is_copied(found)}
    return checksum_of_entry({path: checksum_of_part(run, path, found) for path, found in files.items()})

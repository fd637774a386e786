"""Finds the paths of Lots, pins and purge.keep that match nothing on the volume, and what was probably meant.

It walks nothing. A lot that the scan found files for costs no request, any other path costs one stat, and the search
for similar names is bounded.
"""

import difflib
import stat
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice, takewhile

from sortedcontainers import SortedList

from lotkeeper.lots.paths import is_within, join, parent_of, split, upwards
from lotkeeper.lots.prefixes import is_prefix, path_of
from lotkeeper.lots.protection import glob_body
from lotkeeper.lots.usage import EMPTY
from lotkeeper.protocol import UnmatchedPath
from lotkeeper.volume.folder_files import stat_at
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.scanning.keep_globs import literal_path
from lotkeeper.volume.scanning.totals import ScanTotals
from lotkeeper.volume.storage.base import GONE, Stat

MAX_UNMATCHED = 500
_MAX_CHARACTERS = 64_000  # The result is part of the volume's row, which every pass reads.
_MAX_NAMES_LISTED = 20_000  # In one folder.
_MAX_COMPARISONS = 50_000
_MAX_SEGMENTS_DROPPED = 12
_MIN_SIMILARITY = 0.65


def find_unmatched(run: VolumeRun, totals: ScanTotals) -> list[UnmatchedPath]:
    """Return the first paths that match nothing: those of purge.keep, then those of pins, then those of lots."""
    run.cache.rewind()
    finder = _Finder(run)
    doubtful = [*_keep_globs(run, totals), *_pinned_paths(run), *_lot_paths(run, totals)]
    absent = (each for each, is_there in zip(doubtful, finder.are_there(doubtful), strict=False) if not is_there)
    found: list[UnmatchedPath] = []
    characters = 0
    for each in filter(None, map(finder.explain, absent)):
        characters += len(each.owner) + len(each.path) + len(each.nearest)
        if len(found) == MAX_UNMATCHED or characters > _MAX_CHARACTERS:
            break
        found.append(each)
    return found


def _keep_globs(run: VolumeRun, totals: ScanTotals) -> Iterator[UnmatchedPath]:
    for pattern in run.policy.purge.keep:
        # A wildcard may match a file in a folder that could not be read.
        if pattern not in totals.matched_globs and (literal_path(pattern) or not totals.unreadable):
            yield UnmatchedPath("keep", "", pattern)


def _pinned_paths(run: VolumeRun) -> Iterator[UnmatchedPath]:
    """Yield each pinned path once. A lock is not recursive, and may well be for a file that is yet to come."""
    ids = {hold.path: hold.id for hold in run.order.holds if hold.recursive}
    return (UnmatchedPath("LotPin", str(ids[path]), path) for path in sorted(ids))


def _lot_paths(run: VolumeRun, totals: ScanTotals) -> Iterator[UnmatchedPath]:
    for name, lot in sorted(run.tree.lots.items()):
        paths = sorted({claim.path for claim in lot.claims if not claim.exclude})
        # A single file proves nothing, since it may be a symlink at the claimed path.
        has_matched = len(paths) == 1 and totals.lots.get(name, EMPTY).objects > 1
        if not (has_matched or lot.reclaimed or lot.is_due(run.protection.at)):
            yield from (UnmatchedPath("Lot", name, path) for path in paths)


class _Finder:
    """Looks paths up on the volume, and remembers the folders that it has listed."""

    def __init__(self, run: VolumeRun) -> None:
        self._run = run
        self._names: dict[str, SortedList[str]] = {}
        self._unclaimed: dict[str, list[str]] = {}
        self._comparisons_left = _MAX_COMPARISONS

    def are_there(self, paths: list[UnmatchedPath]) -> Iterator[bool]:
        """Yield whether each is a plain path that exists. They are looked up concurrently, a page at a time."""
        remaining = iter(paths)
        while page := list(islice(remaining, MAX_UNMATCHED)):
            yield from list(self._run.cache.pool.map(self._is_there, page))

    def _is_there(self, each: UnmatchedPath) -> bool:
        self._run.progress("checking the paths of lots and pins")
        path = literal_path(each.path) if each.kind == "keep" else each.path
        if path is None or is_prefix(path):
            return False
        try:
            found = stat_at(self._run.cache, path)
        except OSError as error:
            return error.errno not in GONE  # The scan reports what cannot be read.
        return found is not None and (self._run.layout.owns_symlinks or not stat.S_ISLNK(found.st_mode))

    def explain(self, each: UnmatchedPath) -> UnmatchedPath | None:
        """Add the nearest existing path, or return None if a closer look shows that it does match."""
        self._run.progress("checking the paths of lots and pins")
        path = (literal_path(each.path) or _folder_of_glob(each.path)) if each.kind == "keep" else each.path
        if is_prefix(path) and self._has_name_starting(path_of(path)):
            return None
        resolved = self._run.links.resolve(parent_of(path) if is_prefix(path) else path)
        target = resolved.target if resolved.links and resolved.target and self._stat(resolved.target) else ""
        if not resolved.links or (each.kind == "LotPin" and not target):
            return each._replace(nearest=self._nearest(path_of(path)) if path != "/" else "")
        # A pin holds what its links lead to. Keeping a symlink to a file is a purpose in itself.
        is_link_to_folder = (found := self._stat(target or "/")) is not None and stat.S_ISDIR(found.st_mode)
        if each.kind == "LotPin" or (each.kind == "keep" and resolved.links[0] == path and not is_link_to_folder):
            return None
        return each._replace(nearest=target, is_symlink=True)

    def _stat(self, path: str) -> Stat | None:
        with suppress(OSError):
            return stat_at(self._run.cache, path)
        return None

    def _names_in(self, folder: str) -> "SortedList[str]":
        if folder not in self._names:
            names = self._names[folder] = SortedList()
            with suppress(OSError), closing(self._run.cache.open(folder).names()) as pieces:
                for piece in takewhile(lambda _: len(names) < _MAX_NAMES_LISTED, pieces):
                    names.update([*piece.subfolders, *piece.files])
        return self._names[folder]

    def _has_name_starting(self, prefix: str) -> bool:
        """Return whether a name starts with the prefix. A folder too large to list gets the benefit of the doubt."""
        folder, start = split(prefix)
        names = self._names_in(folder)
        return len(names) >= _MAX_NAMES_LISTED or any(name.startswith(start) for name in islice(names.irange(start), 1))

    def _nearest(self, path: str) -> str:
        """Return the existing path that was most likely meant, or else the deepest one that the path lies in."""
        existing = "/"
        for above in reversed(list(upwards(path))[:-1]):
            if not self._stat(above):
                break
            existing = above
        if existing == path:
            return path
        sub_path = self._run.policy.volumes.sub_path
        if path == sub_path:
            return "/"
        # It may be written as on the host, as in the cache's pod, or with the subPath in front.
        if existing == "/" or (sub_path != "/" and is_within(path, sub_path)):
            segments = path.split("/")
            for start in range(2, min(len(segments), _MAX_SEGMENTS_DROPPED + 2)):
                if self._stat(rest := "/" + "/".join(segments[start:])):
                    return rest
        name, *below = path[len(existing) :].lstrip("/").split("/")
        if not (similar := self._similar_name(existing, name)):
            return existing
        corrected = join(existing, similar)
        return whole if self._stat(whole := "/".join([corrected, *below])) else corrected

    def _similar_name(self, folder: str, name: str) -> str:
        if self._comparisons_left <= 0:
            return ""
        if folder not in self._unclaimed:  # The folder of tenant-17 is no suggestion for a new tenant-18.
            claims = self._run.tree.claims
            self._unclaimed[folder] = [each for each in self._names_in(folder) if join(folder, each) not in claims]
        names = self._unclaimed[folder]
        self._comparisons_left -= len(names)
        by_folded = {each.casefold(): each for each in names}
        matches = difflib.get_close_matches(name.casefold(), by_folded, 1, _MIN_SIMILARITY)
        return by_folded[matches[0]] if matches else ""


def _folder_of_glob(pattern: str) -> str:
    """Return the folder that comes before a glob's first wildcard, or / for one that matches in any folder."""
    if "/" not in pattern.rstrip("/"):
        return "/"
    plain = takewhile(lambda segment: set(segment).isdisjoint("*?["), glob_body(pattern).split("/"))
    return "/" + "/".join(plain)

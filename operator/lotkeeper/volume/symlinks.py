"""Follows the symlinks under pins and locks. A link is of no use without its target, so that is held too."""

import posixpath
import stat
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import NamedTuple

from lotkeeper.lots.ownership import may_use
from lotkeeper.lots.paths import is_within, join, printable, split, upwards
from lotkeeper.lots.protection import Hold
from lotkeeper.lots.tree import Tree
from lotkeeper.volume.entries.huggingface import is_link_to_blob
from lotkeeper.volume.mounts import Mounts
from lotkeeper.volume.storage.base import NANOSECONDS, Storage
from lotkeeper.volume.walk import Walker

_MOST_HOPS = 40  # as in Linux
_MOST_TARGETS = 100_000  # of one hold


class ResolvedPath(NamedTuple):
    """Where a path leads."""

    links: list[str]
    target: str | None  # None if it leaves the cache, or goes round in circles
    changed: int  # when the newest of the links was made


class _Symlink(NamedTuple):
    text: str
    made_at: int


class Followed(NamedTuple):
    holds: list[Hold]
    unheld: str  # what its links lead to that it does not hold


class Links:
    def __init__(self, cache: Storage, sub_path: str, mounts: Mounts, *, sees_blobs: bool) -> None:
        self._sees_blobs = sees_blobs
        self._cache = cache
        self._sub_path = sub_path
        self._mounts = mounts
        self._followed: dict[Hold, Followed] = {}

    def resolve(self, path: str) -> ResolvedPath:
        """As the kernel would, but only within the cache. What is absent is taken as it is written."""
        links: list[str] = []
        reached = "/"
        ahead = path.split("/")
        changed = 0
        while ahead:
            name = ahead.pop(0)
            if name == ".." and reached == "/":
                return ResolvedPath(links, None, changed)
            above = reached
            reached = posixpath.normpath(join(reached, name))
            if name in ("", ".", "..") or not (link := self._read_link(above, name)):
                continue
            links.append(reached)
            text = link.text
            changed = max(changed, link.made_at)
            destination = self._in_cache(text) if text.startswith("/") else text
            if destination is None or len(links) > _MOST_HOPS:
                return ResolvedPath(links, None, changed)
            reached = "/" if text.startswith("/") else above
            ahead = destination.split("/") + ahead
        return ResolvedPath(links, reached, changed)

    def _read_link(self, folder: str, name: str) -> _Symlink | None:
        with suppress(OSError):
            opened = self._cache.open(folder)
            found = opened.stat_of(name)
            if stat.S_ISLNK(found.st_mode):
                return _Symlink(opened.read_link(name), found.st_ctime_ns // NANOSECONDS)
        return None

    def _in_cache(self, text: str) -> str | None:
        path = self._mounts.in_volume(text)
        return path[len(self._sub_path) :] if path and is_within(path, self._sub_path) else None

    def follow(self, hold: Hold, tree: Tree, at: int) -> Followed:
        if hold not in self._followed:
            self._cache.rewind()
            self._followed[hold] = self._follow(hold, tree, at)
        return self._followed[hold]

    def _follow(self, hold: Hold, tree: Tree, at: int) -> Followed:
        def lot_of(path: str) -> str:
            return tree.holder(path, at, until_emptied=True)

        def may_hold(lot: str) -> bool:
            return lot == lot_of(hold.path) or may_use(tree, hold.author, lot)

        def is_held(path: str) -> bool:
            above = (held[folder] for folder in upwards(path) if folder in held)
            return any((each.recursive or each.path == path) and lot_of(path) not in each.strangers for each in above)

        held = {hold.path: hold}
        pending = [hold]
        unheld = list[str]()
        while pending:
            for name in self._names_under(pending.pop()):
                way = self.resolve(name)
                # A frozen hold takes in nothing new. A refused one, frozen at 0, holds nothing but is measured.
                if not way.links or not is_held(name) or way.changed > (hold.frozen_at or way.changed):
                    continue
                if self._sees_blobs and way.target and is_link_to_blob(way.links[-1], way.target):
                    way = way._replace(target=way.links[-1])  # its entry keeps the blob, in whichever lot that lies
                if way.target is None or not may_hold(lot_of(way.target)):
                    where = f"to {way.target}, in another's lot" if way.target else "out of the cache"
                    unheld.append(printable(f"{name[:200]} leads {where[:300]}"))
                    continue
                if len(held) > _MOST_TARGETS:
                    return Followed([*held.values()][1:], f"only the first {_MOST_TARGETS:,} links' targets are held")
                for link in way.links:
                    if not is_held(link) and may_hold(lot_of(link)):
                        held[link] = hold._replace(path=link, recursive=False, strangers=())
                if not is_held(way.target):
                    strangers = tuple(sorted(lot for lot in tree.holders_within(way.target, at) if not may_hold(lot)))
                    held[way.target] = hold._replace(path=way.target, strangers=strangers)
                    pending.append(held[way.target])
        summary = f"the targets of {len(unheld)} links are not held: {min(unheld)}" if unheld else ""
        return Followed([each for each in held.values() if each is not hold], summary)

    def _names_under(self, hold: Hold) -> Iterator[str]:
        """The path itself, which may lead through links, and the links below it."""
        yield hold.path
        if hold.recursive and not self._read_link(*split(hold.path)):
            with closing(self._cache.reopened()) as storage:  # so that no thread goes by a folder that has moved
                # The scan reports the folders that cannot be read.
                for listing in Walker(storage, lambda *_: None, only_links=True).walk(hold.path):
                    yield from (join(listing.folder.path, name) for name in listing.names)

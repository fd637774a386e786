"""Takes in one file or entry. It adds to the volume, and leaves all replacing and removing to a confirmed batch."""

import hashlib
from collections.abc import Iterator
from contextlib import closing
from typing import cast

from lotkeeper.lots.paths import OWN_FOLDER, is_entry_folder, is_within, normalise, parent_of, printable
from lotkeeper.protocol import CopyOrder, CopyTrouble, Item
from lotkeeper.volume.copying.destination import SMALL, Destination
from lotkeeper.volume.copying.messages import (
    Attributes,
    CopiedFile,
    CopyFailed,
    Feed,
    FileEnd,
    Manifest,
    Verified,
    checked,
    expect,
)
from lotkeeper.volume.copying.sources import BrokenOff, CopySource
from lotkeeper.volume.folder_files import stat_at
from lotkeeper.volume.parts import Summary, checksum_of_part, file_item, is_copied, link_content, spelled, stats_of
from lotkeeper.volume.run import VolumeRun
from lotkeeper.volume.storage.base import Changed, Stat

_ATTEMPTS = 3


def in_the_way(path: str, what: str = "differs from the source's") -> CopyFailed:
    return CopyFailed(f"{printable(path[:200])} is there already, and {what}", CopyTrouble.CHANGED)


class Reception:
    def __init__(self, run: VolumeRun, destination: Destination, source: CopySource, order: CopyOrder) -> None:
        self.order = order
        self.wanted = cast(Item, order.wanted)
        self.incoming = destination.incoming(self.wanted)
        self.is_entry = self.wanted.entry_files is not None
        self.is_asked_ahead = not source.is_local and not self.is_entry and self.wanted.length < SMALL
        # Whether it is made ready while the version that it replaces is still there.
        self.waits_for_the_old_copy = bool(order.stage) and (destination.stages_entries or not self.is_entry)
        self._run = run
        self._destination = destination
        self._source = source
        self._files: list[CopiedFile] = []
        self._checksums: dict[str, str] = {}  # by path
        self._present: dict[str, Stat] = {}  # the files that were there, and are the same as the source's
        self._is_new = True
        self._checksum = ""

    def check_can_be_kept(self) -> None:
        """Before anything makes way for it."""
        with closing(self._source.read(self.order, 0)) as feed:
            self._checked(expect(feed, Manifest))

    def _checked(self, manifest: Manifest) -> Manifest:
        """An entry may have parts beside it, and nothing else may name another path than the one that was ordered."""
        top = self.wanted.path.removesuffix("/")
        for file in manifest.files:
            is_own = file.path.startswith(self.wanted.path) if is_entry_folder(self.wanted.path) else file.path == top
            may_be_a_blob = self.is_entry and not is_within(file.path, OWN_FOLDER)
            if is_own == file.is_outside or not (is_own or may_be_a_blob) or not _is_normal(file.path):
                raise CopyFailed(f"the source has sent {printable(file.path[:200])}, which is no part of it")
        if not all(map(_is_normal, manifest.folders)):
            raise CopyFailed("the source has sent a folder that is no part of it")
        if refusal := self._destination.refusal(manifest):
            raise CopyFailed(refusal)
        return manifest

    def stage(self) -> None:
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                return self._stage()
            except BrokenOff:
                if not attempts_left:
                    raise
        return None

    def _stage(self) -> None:
        digest = hashlib.sha256()
        offset = 0
        for piece in self.incoming.resumable():
            digest.update(piece)
            offset += len(piece)
            self._run.progress("resuming a copy")
        if not self.is_asked_ahead:
            self._run.cache.rewind()
        with closing(self._source.read(self.order, offset)) as feed:
            manifest = self._checked(expect(feed, Manifest))
            self._files = manifest.files
            self._present = {} if self.waits_for_the_old_copy else self._look_at_what_is_there(manifest)
            self.incoming.begin(manifest, is_new=self._is_new)
            for file in manifest.files:
                # What this process reads itself has been summed up already, unless a part of it was here.
                self._take_in(file, feed, None if self._source.is_local and not offset else digest)
                digest = hashlib.sha256()
            self._checksum = expect(feed, Verified).checksum
        for file in self._files:
            if file.path in self._present:
                self._check_is_the_same(file, self._present[file.path])

    def _look_at_what_is_there(self, manifest: Manifest) -> dict[str, Stat]:
        """A copy that was cut off may have got further than the keeper knows, and an entry may be there in part."""
        cache = self._run.cache
        path = self.wanted.path
        if not self.is_entry and cache.is_bucket:
            return {}  # the write itself is conditional, and this would take two requests
        alone = (file.path for file in manifest.files if file.is_outside or not is_entry_folder(path))
        looked_at = {each: stat_at(cache, each) for each in alone}
        present = {each: found for each, found in looked_at.items() if found}
        if is_entry_folder(path):
            cache.look_again(path.removesuffix("/"), below=True)
            inside = stats_of(cache, path, ())
            self._is_new = len(inside) < 2  # the folder itself may be there
            present |= {each: found for each, found in inside.items() if is_copied(found)}
        for stranger in present.keys() - {file.path for file in manifest.files}:
            raise in_the_way(stranger, "is no part of the source's")
        return present

    def _take_in(self, file: CopiedFile, feed: Feed, digest: "hashlib._Hash | None") -> None:
        def pieces() -> Iterator[bytes]:
            while isinstance(message := next(feed, None), bytes):
                if digest:
                    digest.update(message)
                self._run.progress("copying")
                yield message
            checksum = self._checksums[file.path] = checked(message, FileEnd).checksum
            if digest and checksum != spelled(digest):
                raise CopyFailed("its checksum is not the one that the source has read")

        if file.link is None:
            attributes, content = expect(feed, Attributes), pieces()
        else:
            attributes, content = Attributes(file.written, file.written), iter(())
            self._checksums[file.path] = spelled(hashlib.sha256(link_content(file.link)))
        if file.path not in self._present:
            self.incoming.write(file, attributes, content)
        for _ in content:
            pass

    def _check_is_the_same(self, file: CopiedFile, found: Stat) -> None:
        if file.is_companion:
            return
        is_alike = is_copied(found) and found.st_size == file.length
        if not is_alike or checksum_of_part(self._run, file.path, found) != self._checksums[file.path]:
            raise in_the_way(file.path)

    def publish(self) -> None:
        if self.waits_for_the_old_copy and not self.is_entry:
            return  # it has taken the old one's place
        for file in self._files:
            if file.is_outside and file.path not in self._present and not self.incoming.publish_outside(file.path):
                self._use_what_is_there(file)
        self.incoming.publish()

    def _use_what_is_there(self, file: CopiedFile) -> None:
        """A blob may have come with another entry meanwhile, or have stayed when this entry's old version went."""
        self._run.cache.look_again(parent_of(file.path), below=False)
        if not (found := stat_at(self._run.cache, file.path)):
            raise Changed
        self._check_is_the_same(file, found)
        self._present[file.path] = found

    def as_it_is_here(self) -> Item:
        stats = self.incoming.stats | self._present
        if not self.is_entry:
            return file_item(self.wanted.path, stats[self.wanted.path], self._checksum)
        own = ((file.path, stats[file.path]) for file in self._files if not file.is_companion)
        return Summary().plus_stats(own).as_item(self.wanted.path, self._checksum)


def _is_normal(path: str) -> bool:
    try:
        return path != "/" and normalise(path) == path
    except ValueError:
        return False

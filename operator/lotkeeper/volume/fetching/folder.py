"""Fetches a folder, which appears whole or not at all. Without a source, it only checks a path that pods mount."""

import hashlib
import stat
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from lotkeeper.lots.paths import join, printable
from lotkeeper.protocol import (
    MOST_FOLDER_FILES,
    PATH_BUDGET,
    FolderFile,
    ListFolder,
    Transfer,
    TransferState,
    TransferUpdate,
)
from lotkeeper.volume.fetching.folder_download import FolderDownload, SourceChanged, on_disk
from lotkeeper.volume.fetching.listing import checked_listing
from lotkeeper.volume.fetching.sources.base import Address, FetchFailed, SourceFile
from lotkeeper.volume.fetching.staging import Staging
from lotkeeper.volume.fetching.transfer import Fetch, SharedByFetches
from lotkeeper.volume.fetching.view import check_links, mounted_target
from lotkeeper.volume.folder_files import files_below, stat_at
from lotkeeper.volume.storage.base import BLOCK, NANOSECONDS

_FOR_EACH_FILE = 30  # characters of a request, beside its name


class FolderFetch(Fetch):
    def __init__(self, shared: SharedByFetches, transfer: Transfer) -> None:
        super().__init__(shared, transfer)
        self._staging = Staging(shared.run, transfer)
        self._download: FolderDownload | None = None
        self._bytes_there = 0  # of the source's files that need no download
        self._files = 0  # in the folder, once it is complete
        self._changed = 0

    def _attempt(self) -> None:
        transfer = self._transfer
        self._run.cache.rewind()
        if not transfer.source:
            self._survey(mounted_target(self._run, transfer.path), [])
            return
        if self._run.layout.fetch_refusal:
            raise FetchFailed(self._run.layout.fetch_refusal)
        address = self._shared.access.address(transfer.source, transfer.path)
        files = checked_listing(address, self._heard(self._shared.readers.files_in(address)))
        self._start_afresh_if_changed(files)
        try:
            self._fetch(address, files)
        except SourceChanged as change:
            raise OSError(str(change)) from None
        self._survey(transfer.path, files)

    def _heard(self, files: Iterator[SourceFile]) -> Iterator[SourceFile]:
        for file in files:
            self._check_goes_on()
            self._run.progress("listing a source")
            yield file

    def _start_afresh_if_changed(self, files: list[SourceFile]) -> None:
        """What an earlier attempt has written is of use only if the source still lists the same."""
        digest = hashlib.sha256(ascii([tuple(file) for file in files]).encode()).hexdigest()
        if digest != self._validator:
            self._staging.remove()
            self._validator = digest
        self._download = None
        self._tell(TransferState.TRANSFERRING)

    def _fetch(self, address: Address, files: list[SourceFile]) -> None:
        place = self._staging.choose()
        absent, taken = self._absent(files)
        self._list([FolderFile(file.name, file.length, file.name not in absent) for file in files])
        self._bytes_there = sum(file.length for file in files if file.name not in absent)
        if not absent:
            return
        wanted = [(number, file) for number, file in enumerate(files) if file.name in absent]
        self._reservation.written = taken
        tell = partial(self._tell, TransferState.TRANSFERRING)
        self._download = FolderDownload(self._shared, address, place, wanted, self._reservation, tell)
        size = taken + sum(on_disk(file.length) for _, file in wanted)
        self._shared.rooms.await_room(self._reservation, size, is_whole=True)
        self._download.run(self._with_retries)
        self._check_is_whole(place, [file for _, file in wanted])
        self._check_goes_on()
        self._staging.publish(place, absent)
        self._staging.remove()
        self._changed = self._run.cache.open(self._transfer.path).stat().st_ctime_ns // NANOSECONDS

    def _absent(self, files: list[SourceFile]) -> tuple[set[str], int]:
        """The names that the destination lacks, and the bytes that it takes already."""
        absent = {file.name: file.length for file in files}
        taken = 0
        for name, found in files_below(self._run.cache, self._transfer.path):
            self._run.progress("listing a folder")
            taken += found.st_blocks * BLOCK
            length = absent.pop(name, None)
            if length is not None and (not stat.S_ISREG(found.st_mode) or found.st_size != length):
                path = printable(join(self._transfer.path, name))
                fix = "remove it, or list it under spec.files with its size to have it replaced"
                raise FetchFailed(f"{path} is there, and is not the source's file of {length} bytes; {fix}")
        return set(absent), taken

    def _check_is_whole(self, place: str, files: list[SourceFile]) -> None:
        lengths = {name: found.st_size for name, found in files_below(self._run.cache, place)}
        if lost := next((file for file in files if lengths.get(file.name) != file.length), None):
            raise OSError(f"{printable(lost.name)} was removed or changed while it was being fetched")

    def _survey(self, top: str, fetched: list[SourceFile]) -> None:
        """Looks at what is there in the end, which is what pods will see."""
        run = self._run
        if not (there := stat_at(run.cache, top)):
            raise FetchFailed(f"it is not on the volume {run.order.volume}; give its source, or set spec.volume")
        missing = {file.name: file.length for file in fetched}
        listed: list[FolderFile] = []
        links = []
        self._files = 0
        for name, found in files_below(run.cache, top) if stat.S_ISDIR(there.st_mode) else [("", there)]:
            run.progress("listing a folder")
            self._files += 1
            if missing.get(name) == found.st_size:
                del missing[name]
            if stat.S_ISLNK(found.st_mode):
                links.append(name)
            if len(listed) < MOST_FOLDER_FILES:
                listed.append(
                    FolderFile(name, self._length_behind(top, name) if links[-1:] == [name] else found.st_size)
                )
        if missing:
            raise OSError(f"{printable(min(missing))} was removed or changed while it was being fetched")
        if self._transfer.mounts:
            check_links(run, self._transfer, top, links)
        if self._files != len(fetched) or not fetched:
            self._list(sorted(listed))

    def _length_behind(self, top: str, link: str) -> int:
        target = self._run.look_through_links(join(top, link))
        return target.length if target else 0

    def _list(self, files: list[FolderFile]) -> None:
        """Tells the keeper, in as many requests as it takes."""
        start = 0
        length = 0
        for end, file in enumerate(files):
            length += len(file.name) + _FOR_EACH_FILE
            if length > PATH_BUDGET:
                self._list_part(start, files[start:end])
                start = end
                length = len(file.name)
        self._list_part(start, files[start:])

    def _list_part(self, start: int, files: list[FolderFile]) -> None:
        if refusal := self._run.coordinator.ask(ListFolder(self._transfer.id, start, files)):
            raise FetchFailed(refusal)

    def _clear_up(self) -> None:
        if self._transfer.source:
            with suppress(OSError):  # a purge takes what is left
                self._staging.remove()

    def _progress(self, state: TransferState) -> TransferUpdate:
        download = self._download
        return TransferUpdate(
            self._transfer.id,
            state,
            bytes_done=self._bytes_there + (download.bytes_done if download else 0),
            message=f"only {MOST_FOLDER_FILES:,} of its files are listed" if self._files > MOST_FOLDER_FILES else "",
            changed=self._changed,
            files=self._files,
            files_begun=download.files_begun if download else 0,
        )

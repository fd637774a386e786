"""Takes nothing from a peer that a sound one would not have sent. An answer is refused whole."""

import re

from lotkeeper.answers.peers import InventoryFile, InventoryPage, InventorySummary, InventoryVolume
from lotkeeper.lots.paths import is_file_name, printable, why_not_shared
from lotkeeper.manifests.fields import is_name
from lotkeeper.manifests.peers import Peer, check_web_url
from lotkeeper.protocol import PeerFile, PeerVolume, Position, VolumeFault, bucket_of
from lotkeeper.volume.fetching.sources.base import shown
from lotkeeper.volume.harvesting.peer_api import Nonsense

_MOST_VOLUMES = 1000
_MOST_BUCKETS = 10_000
_LEAST_IN_A_PAGE = 100
_AMOUNTS = range(2**62)
_TIMES = range(-(2**63), 2**63)
_WORD = re.compile(r"[!-~]{0,200}")


def volumes_in(summary: InventorySummary, peer: Peer) -> list[PeerVolume]:
    if len(summary.volumes) > _MOST_VOLUMES:
        raise Nonsense(f"it lists more than {_MOST_VOLUMES:,} volumes")
    if len({volume.name for volume in summary.volumes}) < len(summary.volumes):
        raise Nonsense("it lists a volume twice")
    if not _WORD.fullmatch(summary.policy_uid):
        raise Nonsense("the uid of its policy is none")
    return [_volume(volume, peer) for volume in summary.volumes]


def _volume(told: InventoryVolume, peer: Peer) -> PeerVolume:
    if not is_name(told.name):
        raise Nonsense(f"it lists {printable(told.name[:100])}, which is no volume's name")
    amounts = (told.room_bytes or 0, told.scanned_at, told.cursor or 0)
    if not all(amount in _AMOUNTS for amount in amounts) or not _WORD.fullmatch(told.epoch):
        raise Nonsense(f"it gives impossible figures for {told.name}")
    if told.url is not None:
        _check_url(told.name, told.url, peer)
    position = None if told.cursor is None else Position(told.epoch, told.cursor)
    return PeerVolume(told.name, told.url, told.up, told.room_bytes, told.scanned_at, position)


def _check_url(volume: str, url: str, peer: Peer) -> None:
    claim = f"it says that {volume} is served at {shown(re.sub('//[^/]*@', '//', url))}"
    try:
        check_web_url(url)
    except ValueError:
        raise VolumeFault("ForeignUrl", f"{claim}, which is no plain web address; correct its volumes.url") from None
    if not peer.may_serve_at(url):
        raise VolumeFault("ForeignUrl", f"{claim}, which is outside its allowedUrls; add it there if it is right")


def files_in(page: InventoryPage, asked_for: range) -> list[PeerFile]:
    """Pages that pass come to an end, since each leads on by a good part of what there can be."""
    numbers = [asked_for.start - 1, *page.buckets, *([] if page.next is None else [page.next]), asked_for.stop]
    is_thin = page.next is not None and len(page.buckets) + len(page.files) < _LEAST_IN_A_PAGE
    if numbers != sorted(set(numbers)) or is_thin or len(page.buckets) > _MOST_BUCKETS:
        raise Nonsense("its pages do not lead on from each other, and might never end")
    files = list(map(_file, page.files))
    paths = {file.path for file in files}
    if len(paths) < len(files) or not set(page.buckets).issuperset(map(bucket_of, paths)):
        raise Nonsense("it lists a file twice, or on another page than its own")
    return files


def _file(told: InventoryFile) -> PeerFile:
    if flaw := why_not_shared(told.path):
        raise Nonsense(f"it lists {printable(told.path[:200])}, a path that {flaw}")
    are_possible = told.size in _AMOUNTS and told.written_at in _TIMES and (told.entry_files or 0) in _AMOUNTS
    is_well_formed = told.path.endswith("/") == (told.entry_files is not None) and is_file_name(told.entry or "")
    if not (are_possible and is_well_formed) or (told.checksum and not _WORD.fullmatch(told.checksum)):
        raise Nonsense(f"it gives impossible figures for {printable(told.path[:200])}")
    return PeerFile(told.path, told.size, told.written_at, told.checksum, told.entry, told.entry_files)

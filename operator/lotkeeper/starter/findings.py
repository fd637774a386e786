"""Looks at a volume: a walk for its layout, and then a scan, so that the figures are the operator's."""

import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from lotkeeper.clock import clock
from lotkeeper.jsontypes import Json
from lotkeeper.lots.capabilities import Capabilities
from lotkeeper.lots.fill import Disk
from lotkeeper.lots.paths import CINFO, is_within
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.manifests.lot import LotSpec
from lotkeeper.manifests.parsing import parse
from lotkeeper.protocol import Counted, Order, RunKind, Task
from lotkeeper.starter import layout
from lotkeeper.starter.outline import Outline, outline_of
from lotkeeper.starter.owners import OwnersPart, is_text, lot_path, parts_of
from lotkeeper.volume.storage.posix import open_volume
from lotkeeper.volume.unrecorded import scan_unrecorded

_MOST_LOTS = 20
_MOST_KEPT = 100
LARGE_PERCENT = 2  # of the files' bytes


@dataclass(frozen=True)
class Hints:
    sub_path: str | None = None  # as the user gave it
    mounts: dict[str, str] = field(default_factory=dict)  # the folders that the cache's pod has, by mount path


class LargePart(NamedTuple):
    part: OwnersPart
    used: Tally


class EntriesSeen(NamedTuple):
    kind: str
    number: int  # 0 where they are files, which are not counted
    example: str


@dataclass(frozen=True)
class Findings:
    """Its paths are those of lots."""

    volumes: dict[str, str]  # the policy's layout, subPath and mountPath, where they are needed
    keep: list[str]
    entries: list[EntriesSeen]
    disk: Disk
    total: Tally
    large: list[LargePart]
    warnings: list[str]
    capabilities: Capabilities | None = None
    is_on_root_disk: bool = False  # Whether the cache shares its filesystem with the node, or with the kubelet.


def look_at(root: str, hints: Hints, progress: Callable[[str], None]) -> Findings:
    start = hints.sub_path or "/"
    with open_volume(root, start) as (volume, _):
        outline = outline_of(volume, start, progress)
        localroot = layout.xrootd_root(outline)
        mount_path = localroot and layout.mount_path(volume, outline.cinfo_target)
        settings = list(layout.settings_of_tools(volume, outline))
    top = hints.sub_path or next((top for top in (localroot, layout.lone_hub(outline)) if top and is_text(top)), "/")
    chosen = {"layout": localroot and "XRootD", "subPath": top[1:], "mountPath": mount_path}
    volumes = {name: value for name, value in chosen.items() if value}

    parts = parts_of(outline, top) if top in outline.folders else []
    counted = _scan(root, volumes, parts, hints, progress)
    total = Tally(*map(sum, zip(EMPTY, *counted.lots.values(), strict=True)))
    sized = [LargePart(part, counted.lots.get(str(number), EMPTY)) for number, part in enumerate(parts)]
    large = [each for each in sized if 100 * each.used.bytes >= LARGE_PERCENT * total.bytes > 0]
    kept = sorted({path for path in (*settings, *outline.indexed) if is_within(path, top) and is_text(path)} - {top})
    return Findings(
        volumes=volumes,
        keep=[lot_path(path, top) for path in kept[:_MOST_KEPT]],
        entries=[] if localroot else _entries(outline, top),
        disk=counted.disk,
        total=total,
        large=sorted(large, key=lambda each: (-each.used.bytes, each.part.title))[:_MOST_LOTS],
        warnings=_warnings(outline, counted, kept, is_xrootd=bool(localroot)),
        capabilities=counted.capabilities,
        is_on_root_disk=_is_on_root_disk(root),
    )


def _is_on_root_disk(root: str) -> bool:
    """Compare devices with / and the scratch folder. In a Job that is an emptyDir, on the kubelet's own filesystem."""
    return os.stat(root).st_dev in {os.stat(path).st_dev for path in ("/", tempfile.gettempdir())}


def _scan(root: str, volumes: Json, parts: list[OwnersPart], hints: Hints, progress: Callable[[str], None]) -> Counted:
    """Each part is a lot, named by its position."""
    lots = [
        parse(LotSpec, {"policy": "any", "paths": part.paths}).to_lot(str(number)) for number, part in enumerate(parts)
    ]
    policy = {"volumes": {"claimNames": ["any"], **volumes}}
    now = clock()
    order = Order(0, RunKind.SCAN, Task(sub_mounts=hints.mounts), now, now, "any", policy, lots)
    return scan_unrecorded(order, root, progress)


def _entries(outline: Outline, top: str) -> list[EntriesSeen]:
    return [
        EntriesSeen(kind, outline.entry_counts[kind], lot_path(example, top))
        for kind, example in sorted(outline.examples.items())
        if is_within(example, top)
    ]


def _warnings(outline: Outline, counted: Counted, kept: list[str], *, is_xrootd: bool) -> list[str]:
    warnings = [cause.message for cause in (counted.entries.problem, counted.orphans_kept) if cause]
    if counted.capabilities and (gap := counted.capabilities.warning()):
        warnings.append(gap)
    if counted.unreadable:
        warnings.append(
            f"{counted.unreadable} folders could not be read, such as {counted.unreadable_example}, so the figures "
            "are too low; look as the files' owner"
        )
    if not is_xrootd and (cinfos := outline.folders[outline.top].cinfos):
        ending = "1 file ends" if cinfos == 1 else f"{cinfos} files end"
        warnings.append(
            f"{ending} in {CINFO}, but most files are not XRootD's; if a folder is its cache, give that one a "
            "policy of its own with --sub-path, and add it to purge.keep here"
        )
    if len(kept) > _MOST_KEPT:
        warnings.append(f"purge.keep lacks {len(kept) - _MOST_KEPT} paths, such as {kept[-1]}; add globs for them")
    return warnings

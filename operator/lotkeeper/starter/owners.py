"""Guesses which parts of a cache belong to different owners."""

import re
from typing import NamedTuple

from lotkeeper.jsontypes import Json
from lotkeeper.lots.paths import HUB_REPOSITORY, split
from lotkeeper.starter.layout import is_hub
from lotkeeper.starter.outline import Outline

_MOST_PARTS = 1000
_HASHED = re.compile(r"[0-9a-f]{1,2}")  # as nginx, ccache and Go's build cache name their folders
_FEWEST_HASHED = 8


class OwnersPart(NamedTuple):
    title: str  # of the folder, or of the Hugging Face organisation
    paths: list[Json]  # as in a Lot


def parts_of(outline: Outline, top: str) -> list[OwnersPart]:
    """`top` is the folder that the lot path / stands for."""
    folder = top
    while not outline.is_one_piece(folder) and (inner := _only_subfolder(outline, folder)):
        folder = inner
    if is_hub(outline, folder):
        return _by_organisation(outline, folder, top)[:_MOST_PARTS]
    found = _owners_folders(outline, folder)
    if len(found) < 2:
        found = _owners_folders(outline, top)
    return [OwnersPart(split(path)[1], [{"path": lot_path(path, top)}]) for path in found[:_MOST_PARTS]]


def lot_path(path: str, top: str) -> str:
    return path.removeprefix(top.rstrip("/")) or "/"


def is_text(path: str) -> bool:
    """A manifest cannot hold a name that is not UTF-8."""
    return not any(0xD800 <= ord(char) <= 0xDFFF for char in path)


def _only_subfolder(outline: Outline, folder: str) -> str | None:
    """As /store is in many caches. A few files beside it do not count."""
    count = outline.folders[folder]
    if len(count.subfolders) == 1 and 2 * outline.folders[count.subfolders[0]].items > count.items:
        return count.subfolders[0]
    return None


def _owners_folders(outline: Outline, folder: str) -> list[str]:
    """Those with the most files first."""
    subfolders = [] if outline.is_one_piece(folder) else list(filter(is_text, outline.folders[folder].subfolders))
    hashed = {path for path in subfolders if _HASHED.fullmatch(split(path)[1])}
    if len(hashed) >= _FEWEST_HASHED:
        subfolders = [path for path in subfolders if path not in hashed]
    return sorted(subfolders, key=lambda path: (-outline.folders[path].items, path))


def _by_organisation(outline: Outline, hub: str, top: str) -> list[OwnersPart]:
    """A repository's folder is named KIND--ORGANISATION--NAME, or for the oldest ones KIND--NAME."""
    paths: dict[str, list[Json]] = {}
    subfolders = outline.folders[hub].subfolders if hub in outline.folders else []
    for folder in sorted(filter(is_text, subfolders)):
        _, name = split(folder)
        if not re.fullmatch(HUB_REPOSITORY, name):
            continue
        _, owner, *rest = name.split("--", 2)
        path = lot_path(folder, top)
        claim = {"path": path.removesuffix(rest[0]), "prefix": True} if rest else {"path": path}
        if claim not in paths.setdefault(owner, []):
            paths[owner].append(claim)
    return [OwnersPart(owner, claims) for owner, claims in paths.items()]

"""Turns what was found into manifests, each with the comments that explain it."""

import glob
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from lotkeeper.jsontypes import Json
from lotkeeper.lots.fill import Fill
from lotkeeper.lots.quantities import round_size
from lotkeeper.manifests.fields import API_VERSION
from lotkeeper.manifests.importers.conversion import spell_size
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.starter.capacity import advise, what_to_change
from lotkeeper.starter.findings import LARGE_PERCENT, Findings

_DEDICATED_PERCENT = 75  # of what a purge leaves. The rest is for growth, and for files that no lot claims
_LONGEST_NAME = 50


@dataclass(frozen=True)
class Choices:
    """What is known beside the files."""

    policy: str
    claim: str
    namespace: str | None = None
    claim_size: int | None = None
    capacity: int | None = None  # as the user gave it
    user: int | None = None


class Drafted(NamedTuple):
    manifest: Json
    comments: list[str]
    warning: str = ""  # It is among the comments too.


def draft(found: Findings, choices: Choices) -> list[Drafted]:
    spec: Json = {"volumes": {"claimNames": [choices.claim], **found.volumes}, "purge": {"dryRun": True}}
    if found.keep:
        spec["purge"]["keep"] = list(map(glob.escape, found.keep))
    if choices.user is not None:
        spec["job"] = {"runAsUser": choices.user}
    if choices.capacity:
        spec["volumes"]["capacity"] = spell_size(choices.capacity)
    advice = advise(found, _fill(found, spec, choices), is_given=bool(choices.capacity))
    if advice.capacity:
        spec["volumes"]["capacity"] = spell_size(_round_down(advice.capacity))
    fill = _fill(found, spec, choices)
    room = max(fill.low - max(fill.used - found.total.bytes, 0), 0)
    warning = _first_purge(found, fill)
    comments = [f"Warning: {warning}."] if warning else []
    comments += [*_about_files(found, fill), *_about_settings(found), *advice.comments]
    if advice.capacity:
        comments.append(what_to_change(found, fill))
    comments += _about_lots(found, room)
    policy = Drafted(_manifest("LotPolicy", choices.policy, choices, spec), comments, warning)
    return [policy, *_lots(found, choices, room * _DEDICATED_PERCENT // 100)]


def _fill(found: Findings, spec: Json, choices: Choices) -> Fill:
    return parse(PolicySpec, spec).measure(found.disk, found.total.bytes, choices.claim_size)


def _round_down(size: int) -> int:
    """To two digits of a binary unit."""
    unit = 1
    while size >= 10 * 1024 * unit:
        unit *= 1024
    step: int = unit * 10 ** max(len(str(size // unit)) - 2, 0)
    return size - size % step


def _lots(found: Findings, choices: Choices, dedicated: int) -> Iterator[Drafted]:
    taken = {"default"}
    for part, used in found.large:
        name = stem = re.sub("[^a-z0-9]+", "-", part.title.lower())[:_LONGEST_NAME].strip("-") or "lot"
        number = 1
        while name in taken:
            number += 1
            name = f"{stem}-{number}"
        taken.add(name)
        quota = {"dedicated": spell_size(_round_down(dedicated * used.bytes // found.total.bytes))}
        spec = {"policy": choices.policy, "paths": part.paths, "quota": quota}
        comment = f"It holds {round_size(used.bytes)} in {_files(used.objects)}."
        yield Drafted(_manifest("Lot", name, choices, spec), [comment])


def _manifest(kind: str, name: str, choices: Choices, spec: Json) -> Json:
    metadata = {"name": name} | ({"namespace": choices.namespace} if choices.namespace else {})
    return {"apiVersion": API_VERSION, "kind": kind, "metadata": metadata, "spec": spec}


def _files(count: int) -> str:
    return "1 file" if count == 1 else f"{count:,} files"


def _first_purge(found: Findings, fill: Fill) -> str:
    """Return how much the first purge would delete, or an empty string if the cache is below its high mark."""
    if not (lost := min(fill.need().bytes, found.total.bytes)):
        return ""
    return (
        f"once purge.dryRun is removed, the first purge would delete about {round_size(lost)} of the "
        f"{round_size(found.total.bytes)} that the cache holds"
    )


def _about_files(found: Findings, fill: Fill) -> Iterator[str]:
    holds = f"The cache holds {round_size(found.total.bytes)} in {_files(found.total.objects)}"
    if fill.used > fill.capacity:
        yield f"{holds}, which is more than its capacity of {round_size(fill.capacity)}."
    else:
        percent = 100 * fill.used // (fill.capacity or 1)
        yield f"{holds}, and is {percent}% full ({round_size(fill.used)} of {round_size(fill.capacity)})."
    if found.capabilities:
        yield f"Storage: {found.capabilities.describe()}."
    yield f"A purge starts at {round_size(fill.high)}, and frees space down to {round_size(fill.low)}."
    yield "Nothing is deleted while purge.dryRun is set. Read `lotkeeper plan` before you take it out."


def _about_settings(found: Findings) -> Iterator[str]:
    if found.volumes.get("layout") == "XRootD":
        yield "It is an XRootD cache. Check that subPath (or without one, the volume's top) is its oss.localroot."
    elif sub_path := found.volumes.get("subPath"):
        yield f"Only the folder {sub_path} is looked after. What lies beside it is left alone."
    for kind, number, example in found.entries:
        yield f"Each {kind} goes whole or stays whole" + (f" ({number:,} found)" if number else "") + f": see {example}"
    if found.keep:
        yield "purge.keep lists what is no cache, or must not lose single files."


def _about_lots(found: Findings, room: int) -> Iterator[str]:
    if not found.large:
        yield f"There is no Lot, since no folder has {LARGE_PERCENT}% of the bytes and looks like an owner's."
        yield "Without Lots, a purge takes the least recently used files first."
        return
    yield f"The Lots share {_DEDICATED_PERCENT}% of the {round_size(room)} that a purge leaves, by their present sizes."
    yield "Files in no Lot have no guarantee."

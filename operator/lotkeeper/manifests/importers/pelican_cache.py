"""Where a Pelican cache keeps its objects, and when it purges them itself."""

import posixpath
import re
from decimal import Decimal

from lotkeeper.jsontypes import Json
from lotkeeper.lots.paths import is_within
from lotkeeper.manifests.importers.conversion import Conversion, as_list

_WATERMARK = re.compile(r"(?P<number>[0-9]+(?:\.[0-9]+)?)\s*(?:(?P<percent>%?)|(?P<unit>[kmgtp])i?b?)")
_DEFAULT_MARKS = {"high": "89%", "low": "85%"}
_MARK_KEYS = {"high": "HighWaterMark", "low": "LowWaterMark"}
_FILE_SIZES = ("FilesBaseSize", "FilesNominalSize", "FilesMaxSize")
_STORAGE_KEYS = ("StorageLocation", "LocalRoot", "DataLocation")  # the last two are its former names
_SPACE_KEYS = ("DataLocations", "MetaLocations")


def read_cache(conversion: Conversion, section: object) -> None:
    """`section` is None where only Pelican's database is at hand."""
    known = (*_MARK_KEYS.values(), *_FILE_SIZES, *_STORAGE_KEYS, *_SPACE_KEYS, "NamespaceLocation")
    cache = conversion.fields(section, "Cache", known, noting=False)
    _read_folders(conversion, cache)
    _read_marks(conversion, cache)
    conversion.notes += [
        f"Cache.{key} is not carried over; see spec.volumes.capacity" for key in _FILE_SIZES if key in cache
    ]
    high = conversion.policy_spec["watermarks"]["high"]
    conversion.notes.append(
        f"Pelican's own purge knows nothing of these lots, and must not come first: raise Cache.LowWatermark and "
        f"Cache.HighWaterMark above {high}, remove Cache.{', Cache.'.join(_FILE_SIZES)}, and turn Cache.EnableLotman "
        "off, which otherwise sets those to 70%, 75% and 80% and deletes files unused for Lotman.MaxLotLifetime"
    )


def _read_folders(conversion: Conversion, cache: Json) -> None:
    def folder(value: object, key: str) -> str:
        if not isinstance(value, str) or not value.startswith("/"):
            raise conversion.fault(f"Cache.{key}", f"{value!r} is not an absolute path; write one")
        return posixpath.normpath(value)

    mount = next((folder(cache[key], key) for key in _STORAGE_KEYS if key in cache), None)
    spaces = [folder(value, key) for key in _SPACE_KEYS for value in as_list(cache.get(key))]
    sub_path = "namespace"
    if "NamespaceLocation" in cache:
        names = folder(cache["NamespaceLocation"], "NamespaceLocation")
        if mount is None or not is_within(names, mount):
            mount = posixpath.dirname(names)
        sub_path = posixpath.relpath(names, mount)
    volumes = conversion.policy_spec["volumes"]
    volumes |= {"layout": "XRootD", "subPath": sub_path} | ({"mountPath": mount} if mount else {})
    conversion.notes.append(
        f"Pelican's objects are under {sub_path}/, so spec.volumes.subPath names that; it takes the claim to be "
        f"mounted at {mount or 'Cache.StorageLocation'}, so correct it if the claim is mounted higher up"
    )
    if apart := [space for space in spaces if not (mount and is_within(space, mount))]:
        conversion.notes.append(
            f"{', '.join(apart)} may not be on that claim; what Pelican stores elsewhere is neither counted nor deleted"
        )


def _read_marks(conversion: Conversion, cache: Json) -> None:
    given = {
        mark: _watermark(conversion, cache[key], f"Cache.{key}") for mark, key in _MARK_KEYS.items() if key in cache
    }
    marks = _DEFAULT_MARKS | given
    # Beside a lower high mark, or a size, Pelican's default low mark may not fit. Ours always does.
    if "low" not in given and not (marks["high"].endswith("%") and Decimal(marks["high"][:-1]) > 85):
        del marks["low"]
    conversion.policy_spec["watermarks"] = marks
    if defaults := [f"{mark} {marks[mark]}" for mark in marks if mark not in given]:
        conversion.notes.append(f"the watermarks are Pelican's defaults where none is given: {', '.join(defaults)}")


def _watermark(conversion: Conversion, value: object, where: str) -> str:
    match = _WATERMARK.fullmatch(str(value).strip().lower())
    if not match or (not match["unit"] and Decimal(match["number"]) > 100):
        raise conversion.fault(where, f"{value} is not a watermark; write a percentage (90) or a size (900g)")
    if match["unit"]:
        return f"{match['number']}{match['unit'].upper()}i"  # here a suffix is a power of two
    number = Decimal(match["number"])
    return f"{(number * 100 if number < 1 and not match['percent'] else number).normalize():f}%"

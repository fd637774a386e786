"""Tells the formats apart by their content."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from lotkeeper.lots.violations import list_names
from lotkeeper.manifests.documents import read_file
from lotkeeper.manifests.importers.conversion import Conversion, as_list
from lotkeeper.manifests.importers.lotman_database import SQLITE_MARK, read_database
from lotkeeper.manifests.importers.pelican import is_pelican, read_pelican
from lotkeeper.manifests.importers.pelican_cache import read_cache
from lotkeeper.manifests.importers.renewals import merge_renewals
from lotkeeper.manifests.importers.rounding import fit_rounded_shares
from lotkeeper.manifests.reader import Unreadable, read_documents


def convert(source: str, policy: str, now: int) -> Conversion:
    conversion = Conversion(source, policy, now)
    if _is_sqlite(source):
        _after_lotman(conversion, read_database(conversion))
    elif not (documents := read_file(source)):
        raise Unreadable(source, None, "it is empty; give LotMan's database or JSON, or a Pelican configuration")
    elif resources := list(_kubernetes_resources(documents)):
        conversion.source, configuration = _from_config_map(source, resources)
        read_pelican(conversion, configuration)
    elif any(map(is_pelican, documents)):
        if len(documents) > 1:
            raise Unreadable(source, None, "it holds several documents; give one Pelican configuration")
        read_pelican(conversion, documents[0])
    else:
        for index, lot in enumerate(lot for document in documents for lot in as_list(document)):
            conversion.add_lot(lot, f"entry {index + 1}")
        _after_lotman(conversion, set())
    fit_rounded_shares(conversion)
    conversion.note_the_rest()
    return conversion


def _after_lotman(conversion: Conversion, reclaimed: set[str]) -> None:
    root_paths = conversion.lots.get("root", {}).get("spec", {}).get("paths")
    if "default" in conversion.lots and root_paths == [{"path": "/", "recursive": False}]:  # as Pelican makes them
        read_cache(conversion, None)
        merge_renewals(conversion, reclaimed)
    else:
        conversion.notes.append("for an XRootD or Pelican cache, also set spec.volumes.layout and subPath")
    if left_out := [name for name in sorted(reclaimed) if conversion.lots.pop(name, None)]:
        conversion.notes.append(f"LotMan has reclaimed {list_names(left_out)}, so they are left out")


def _kubernetes_resources(documents: list[Any]) -> Iterator[Mapping[str, Any]]:
    for document in documents:
        if isinstance(document, Mapping) and "apiVersion" in document and "kind" in document:
            yield document
            yield from _kubernetes_resources(as_list(document.get("items")))


def _from_config_map(source: str, resources: list[Mapping[str, Any]]) -> tuple[str, Mapping[str, Any]]:
    """The one Pelican configuration among the ConfigMaps' files, and how to name it in messages."""
    found: dict[str, Mapping[str, Any]] = {}
    for resource in resources:
        files = resource.get("data")
        metadata = resource.get("metadata")
        if resource["kind"] != "ConfigMap" or not isinstance(files, Mapping):
            continue
        for key, text in files.items():
            place = f"{source} (ConfigMap {metadata.get('name') if isinstance(metadata, Mapping) else ''}, {key})"
            with suppress(*() if key.endswith((".yaml", ".yml")) else (Unreadable,)):  # others need not be YAML
                documents = read_documents(io.BytesIO(str(text).encode(errors="replace")), place)
                if len(documents) == 1 and is_pelican(documents[0]):
                    found[place] = documents[0]
    if len(found) != 1:
        several = f"{list_names(found)} are each a Pelican configuration; give only the ConfigMap with the lots"
        raise Unreadable(source, None, several if found else "no ConfigMap in it has a Pelican configuration; give one")
    return found.popitem()


def _is_sqlite(source: str) -> bool:
    if not os.path.isfile(source) or not os.access(source, os.R_OK):  # a pipe can be read only once
        return False
    with open(source, "rb") as file:
        return file.read(len(SQLITE_MARK)) == SQLITE_MARK

"""Tells the formats apart by their content."""

import os

from lotkeeper.manifests.documents import read_file
from lotkeeper.manifests.importers.conversion import Conversion, as_list
from lotkeeper.manifests.importers.lotman_database import SQLITE_MARK, read_database
from lotkeeper.manifests.importers.pelican import is_pelican, read_pelican
from lotkeeper.manifests.reader import Unreadable


def convert(source: str, policy: str) -> Conversion:
    conversion = Conversion(source, policy)
    if _is_sqlite(source):
        read_database(conversion)
    elif not (documents := read_file(source)):
        raise Unreadable(source, None, "it is empty; give LotMan's database or JSON, or a Pelican configuration")
    elif any(map(is_pelican, documents)):
        if len(documents) > 1:
            raise Unreadable(source, None, "it holds several documents; give one Pelican configuration")
        read_pelican(conversion, documents[0])
    else:
        for index, lot in enumerate(lot for document in documents for lot in as_list(document)):
            conversion.add_lot(lot, f"entry {index + 1}")
    conversion.note_owners()
    return conversion


def _is_sqlite(source: str) -> bool:
    if not os.path.isfile(source) or not os.access(source, os.R_OK):  # a pipe can be read only once
        return False
    with open(source, "rb") as file:
        return file.read(len(SQLITE_MARK)) == SQLITE_MARK

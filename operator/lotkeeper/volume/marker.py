"""A volume's identity marker, by which two claims on one folder are told from two copies."""

import re

from lotkeeper.lots.paths import OWN_FOLDER
from lotkeeper.volume.storage.base import GONE, Storage

MARKER = "id"


def read_marker(cache: Storage) -> str | None:
    """Empty if there is none, and None if there is no telling."""
    try:
        with cache.open(OWN_FOLDER).open_to_read(MARKER).stream as file:
            text = file.read(100).decode("latin-1").strip()
    except OSError as error:
        return "" if error.errno in GONE else None
    return text if re.fullmatch("[0-9a-f]{32}", text) else None

"""A file's attributes as an object's metadata, under the names that rclone gives them."""

import re
from collections.abc import Mapping

from lotkeeper.volume.copying.messages import Attributes

_SECOND = 10**9


def metadata_of(attributes: Attributes) -> dict[str, str]:
    seconds, nanoseconds = divmod(max(attributes.written, 0), _SECOND)
    metadata = {"mtime": f"{seconds}.{nanoseconds:09}"}
    if attributes.mode is not None:
        metadata |= {"mode": f"{attributes.mode:o}", "uid": str(attributes.user), "gid": str(attributes.group)}
    return metadata


def attributes_from(metadata: Mapping[str, str], uploaded: int) -> Attributes:
    """Anyone may have written them, so what makes no sense is left out."""

    def number(name: str, pattern: str, base: int) -> int | None:
        return int(metadata[name], base) if re.fullmatch(pattern, metadata.get(name, "")) else None

    written = uploaded
    if date := re.fullmatch(r"([0-9]{1,10})(?:\.([0-9]{1,9}))?", metadata.get("mtime", "")):
        written = min(int(date[1]) * _SECOND + int((date[2] or "").ljust(9, "0")), uploaded + _SECOND)
    user, group = (number(name, "[0-9]{1,9}", 10) for name in ("uid", "gid"))
    return Attributes(written, written, number("mode", "[0-7]{1,6}", 8), user, group)

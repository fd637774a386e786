"""Claims by prefix, which take in every name of one folder that starts so.

Such a claim goes by a key: its path, and then a NUL. No name holds a NUL, so the key is also a path that stands for
all the names that it takes in, and the lots can be asked about it as about any other.
"""

from collections import Counter
from collections.abc import Collection, Container, Iterable, Iterator

from lotkeeper.lots.paths import is_within, parent_of, upwards

_MARK = "\0"


def prefix_key(path: str) -> str:
    return path + _MARK


def is_prefix(key: str) -> bool:
    return key.endswith(_MARK)


def path_of(key: str) -> str:
    return key.removesuffix(_MARK)


def spell(key: str) -> str:
    """For a message."""
    return f"{path_of(key)} (as a prefix)" if is_prefix(key) else key


def takes_in(key: str, path: str) -> bool:
    """Whether the path is at or below what the key names."""
    return path.startswith(path_of(key)) if is_prefix(key) else is_within(path, key)


def names(key: str, path: str) -> bool:
    """Whether the key names this very path."""
    return takes_in(key, path) and parent_of(key) == parent_of(path) if is_prefix(key) else key == path


class Prefixes:
    """Finds the prefixes that a name starts with, by one look-up for each length that occurs in its folder."""

    def __init__(self, keys: Iterable[str] = ()) -> None:
        self._keys: set[str] = set()
        self._lengths: dict[str, Counter[int]] = {}  # by folder
        for key in keys:
            self.add(key)

    @property
    def folders(self) -> Collection[str]:
        return self._lengths.keys()

    def add(self, key: str) -> None:
        """Any other key is ignored."""
        if is_prefix(key) and key not in self._keys:
            self._keys.add(key)
            self._lengths.setdefault(parent_of(key), Counter())[len(key) - 1] += 1

    def discard(self, key: str) -> None:
        if key in self._keys:
            self._keys.remove(key)
            folder = parent_of(key)
            self._lengths[folder] -= Counter([len(key) - 1])
            if not self._lengths[folder]:
                del self._lengths[folder]

    def of(self, path: str) -> list[str]:
        """The keys that name the path, the longest first. A key is not among its own."""
        if not self._lengths or not (lengths := self._lengths.get(parent_of(path))):
            return []
        keys = (prefix_key(path[:length]) for length in sorted(lengths, reverse=True) if length <= len(path))
        return [key for key in keys if key in self._keys and key != path]

    def above(self, path: str) -> Iterator[str]:
        """The path, and then each prefix and folder that takes it in, the narrowest first."""
        for each in upwards(path):
            yield each
            yield from self.of(each)

    def stand_in(self, path: str, named: Container[str]) -> str:
        """A path that the same claims take in, and that is the same for as many of a folder's files as can be."""
        if path in named:
            return path
        if self._lengths and (keys := self.of(path)):
            return keys[0]
        return path[: path.rfind("/") + 1] + _MARK

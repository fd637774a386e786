"""An index of the paths that lots claim."""

from collections.abc import Iterator

from sortedcontainers import SortedList

from lotkeeper.lots.model import Claim, Lot
from lotkeeper.lots.paths import join


class ClaimIndex:
    def __init__(self) -> None:
        self._at: dict[str, list[tuple[Lot, Claim]]] = {}
        self._sorted: SortedList[str] = SortedList()

    def add(self, lot: Lot) -> None:
        for claim in lot.claims:
            if claim.path not in self._at:
                self._sorted.add(claim.path)
            entries = self._at.setdefault(claim.path, [])
            entries.append((lot, claim))
            if len(entries) > 1:
                entries.sort(key=_precedence)

    def remove(self, lot: Lot) -> None:
        for path in {claim.path for claim in lot.claims}:
            self._at[path] = [(other, claim) for other, claim in self._at[path] if other is not lot]
            if not self._at[path]:
                del self._at[path]
                self._sorted.remove(path)

    def __contains__(self, path: str) -> bool:
        return path in self._at

    def __iter__(self) -> Iterator[str]:
        return iter(self._at)

    def at(self, path: str) -> list[tuple[Lot, Claim]]:
        return self._at.get(path, [])

    def below(self, folder: str) -> Iterator[tuple[Lot, Claim]]:
        prefix = join(folder, "")
        after_slash = chr(ord("/") + 1)
        for path in self._sorted.irange(prefix, prefix[:-1] + after_slash, inclusive=(False, False)):
            yield from self._at[path]

    def covering(self, path: str) -> Iterator[Lot]:
        """The lots whose paths take in a file, whatever their times: the deepest claim first."""
        decided: set[str] = set()
        distance = 0
        while True:
            for lot, claim in self._at.get(path, ()):
                if (claim.recursive or distance <= 1) and lot.name not in decided:
                    decided.add(lot.name)
                    if not claim.exclude:
                        yield lot
            if path == "/":
                return
            path = path[: path.rfind("/")] or "/"
            distance += 1


def _precedence(entry: tuple[Lot, Claim]) -> tuple[int, str, bool]:
    """The order that `covering` needs: the latest lot first, and the narrower of one lot's claims."""
    lot, claim = entry
    return -lot.expiration, lot.name, claim.recursive

"""An index of the paths that lots claim."""

from collections.abc import Iterator

from sortedcontainers import SortedList

from lotkeeper.lots.model import Claim, Lot
from lotkeeper.lots.paths import join
from lotkeeper.lots.prefixes import Prefixes, is_prefix, path_of


class ClaimIndex:
    def __init__(self) -> None:
        self._at: dict[str, list[tuple[Lot, Claim]]] = {}
        self._sorted: SortedList[str] = SortedList()
        self.prefixes = Prefixes()

    def add(self, lot: Lot) -> None:
        for claim in lot.claims:
            if claim.path not in self._at:
                self._sorted.add(claim.path)
                self.prefixes.add(claim.path)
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
                self.prefixes.discard(path)

    def __contains__(self, path: object) -> bool:
        return path in self._at

    def __iter__(self) -> Iterator[str]:
        return iter(self._at)

    def at(self, path: str) -> list[tuple[Lot, Claim]]:
        return self._at.get(path, [])

    def below(self, key: str) -> Iterator[tuple[Lot, Claim]]:
        """The narrower claims within a folder or a prefix."""
        start = path_of(key) if is_prefix(key) else join(key, "")
        for path in self._sorted.irange(start):
            if not path.startswith(start):
                return
            if path != key:
                yield from self._at[path]

    def covering(self, path: str) -> Iterator[Lot]:
        """The lots whose paths take in a file, whatever their times: the deepest claim first."""
        decided: set[str] = set()
        distance = 0
        while True:
            claims = self._at.get(path, [])
            if self.prefixes.folders:
                claims = claims + [each for key in self.prefixes.of(path) for each in self._at[key]]
            for lot, claim in claims:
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

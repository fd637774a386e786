"""Two lots may not lay claim to the same files at the same time."""

from collections.abc import Iterator

from lotkeeper.lots.model import Claim, Lot
from lotkeeper.lots.prefixes import spell
from lotkeeper.lots.times import NEVER, format_time, format_window
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.violations import Reason, Violation


def path_conflicts(tree: Tree, lot: Lot, old: Lot | None) -> Iterator[Violation]:
    for index, claim in enumerate(lot.claims):
        if not claim.exclude:
            for message in dict.fromkeys(_conflicts_of(tree, lot, claim)):
                yield Violation(Reason.PATH_CONFLICT, f"spec.paths[{index}].path", message)
    if old and old.shares.keys() - lot.shares.keys():
        # The descendants lose ancestors too, and with them the right to lie under those lots' paths.
        for descendant in map(tree.__getitem__, tree.descendants(lot.name)):
            if descendant.reclaimed:
                continue
            for claim in descendant.claims:
                for other in _trespassed_on(tree, descendant, claim):
                    path = spell(claim.path)
                    message = f"{descendant.name}'s {path} would lie under {other.name}, no longer its ancestor"
                    yield Violation(Reason.PATH_CONFLICT, "spec.parents", f"{message}; move that path first")


def _conflicts_of(tree: Tree, lot: Lot, claim: Claim) -> Iterator[str]:
    path = spell(claim.path)
    for other, theirs in tree.claims.at(claim.path):
        if other is not lot and not theirs.exclude and other.overlaps(lot):
            window = format_window(max(lot.creation, other.creation), min(lot.expiration, other.expiration))
            yield f"{other.name} claims {path} too, {window}; choose another path, or times that do not overlap"
    for other in _trespassed_on(tree, lot, claim):
        yield (
            f"{path} lies under a path of {other.name}; make this lot a descendant of {other.name}, "
            "or exclude the path there"
        )
    if claim.recursive:
        for other, theirs in tree.claims.below(claim.path):
            if _trespasses(tree, other, theirs, lot):
                yield f"{path} takes in {other.name}'s {spell(theirs.path)}; exclude it, or make that lot a descendant"


def _trespassed_on(tree: Tree, lot: Lot, claim: Claim) -> Iterator[Lot]:
    above = {
        other.name: other
        for folder in tree.claims.prefixes.above(claim.path)
        if folder != claim.path
        for other, theirs in tree.claims.at(folder)
        if theirs.recursive and not theirs.exclude
    }
    return (other for other in above.values() if _trespasses(tree, lot, claim, other))


def _trespasses(tree: Tree, lot: Lot, claim: Claim, upper: Lot) -> bool:
    if claim.exclude or lot is upper or not lot.overlaps(upper) or upper.name in tree.ancestors(lot.name):
        return False
    return upper.covers(claim.path, directly=True) or (claim.recursive and upper.covers(claim.path, directly=False))


def wildcards(lot: Lot) -> Iterator[str]:
    """Warnings for the paths that look like globs."""
    for index, claim in enumerate(lot.claims):
        start, star, _ = claim.path.partition("*")
        if star:
            fix = f"path: {start.rstrip('/') or '/'}" + ("" if start.endswith("/") else " with prefix: true")
            yield (
                f"spec.paths[{index}].path: the * in {spell(claim.path)} of {lot.name} is no wildcard, and matches "
                f"only a *; for every name that starts so, write {fix}"
            )


def renewal_gaps(tree: Tree, lot: Lot) -> Iterator[str]:
    """Warnings for the times at which a path lies between one lot and its renewal."""
    for path in dict.fromkeys(claim.path for claim in lot.claims if not claim.exclude):
        others = [other for other, claim in tree.claims.at(path) if not claim.exclude and other.name != lot.name]
        before = max((o for o in others if o.expiration <= lot.creation), key=lambda o: o.expiration, default=None)
        after = min((o for o in others if lot.expiration <= o.creation), key=lambda o: o.creation, default=None)
        for earlier, later in ((before, lot), (lot, after)):
            if earlier and later and earlier.expiration < later.creation < NEVER:
                yield (
                    f"{spell(path)}: {earlier.name} expires at {format_time(earlier.expiration)}, but {later.name} "
                    f"begins at {format_time(later.creation)}; the files may be purged in the gap"
                )

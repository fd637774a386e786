"""Why a lot's own files may soon go: it is above its quota, or near its end. Each is said with a reason."""

from lotkeeper.lots.model import Lot
from lotkeeper.lots.overages import Overages
from lotkeeper.lots.quantities import round_size
from lotkeeper.lots.stages import Stage
from lotkeeper.lots.times import NEVER, format_second
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.usage import Ledger
from lotkeeper.lots.violations import Cause


class QuotaCheck:
    """It goes by the figures that a purge would, so a lot that passes loses nothing for its quota."""

    def __init__(self, ledger: Ledger, at: int) -> None:
        self._tree = ledger.tree
        self._overages = Overages(self._tree, at, "", {name: ledger.own(name) for name in self._tree.lots}, {})
        self._over_their_share: dict[str, frozenset[str]] = {}  # by the lot whose object limit it is

    def excess(self, name: str) -> Cause | None:
        """Why a purge may take a file of the lot, if it has one."""
        overages = self._overages
        if self._tree[name].quota.dedicated == 0:
            return Cause(Stage.OVER_DEDICATED, f"{name} has nothing dedicated")
        if (over := overages.over(name, "dedicated")) > 0:
            return Cause(Stage.OVER_DEDICATED, f"{name} is {round_size(over)} above its dedicated bytes")
        if overages.owes(Stage.OVER_OPPORTUNISTIC, name):
            message = f"{name} and its children are above its dedicated plus opportunistic bytes"
            return Cause(Stage.OVER_OPPORTUNISTIC, message)
        for limited in self._tree.lineage(name):
            if self._tree[limited].quota.objects is not None and name in self._losing_files_for(limited):
                message = f"{limited} is {overages.over(limited, 'objects')} files above its object limit"
                return Cause(Stage.OVER_OBJECTS, message)
        return None

    def _losing_files_for(self, limited: str) -> frozenset[str]:
        if limited not in self._over_their_share:
            self._over_their_share[limited] = frozenset(self._overages.over_their_share(limited))
        return self._over_their_share[limited]


def near_end(lot: Lot, at: int, notice: int) -> Cause | None:
    """The latest of its ends that is at most `notice` away, or has passed."""
    if lot.reclaimed or at < lot.creation or at < lot.expiration - notice:
        return None
    expires = f"it expire{'s' if at < lot.expiration else 'd'} at {format_second(lot.expiration)}"
    if at >= lot.deletion - notice:
        return Cause("DeletionSoon", f"{expires}, and all its files are deleted from {format_second(lot.deletion)} on")
    message = f"{expires}, and from then on its files are the first to go from a full volume"
    if lot.deletion != NEVER:
        message += f". At {format_second(lot.deletion)} all of them are deleted"
    return Cause("ExpiresSoon" if at < lot.expiration else "Expired", message)


def is_renewed(tree: Tree, lot: Lot, at: int) -> bool:
    """Whether later lots of the same paths have all its files, as soon as it expires or by now."""
    paths = [claim.path for claim in lot.claims if not claim.exclude]
    return bool(paths) and all(
        any(other.creation >= lot.expiration for other, _ in tree.claims.at(path))
        and lot.name not in tree.holders_within(path, max(at, lot.expiration))
        for path in paths
    )

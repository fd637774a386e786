"""The conditions that warn a Lot's owner before files go."""

from collections.abc import Iterable
from typing import NamedTuple

from lotkeeper.controller.reconcile.conditions import Conditions
from lotkeeper.controller.reconcile.unmatched import unmatched_by_owner
from lotkeeper.keeper.usage.cache import PolicyUsage
from lotkeeper.lots.model import Lot
from lotkeeper.lots.risks import QuotaCheck, is_renewed, near_end
from lotkeeper.lots.times import format_second
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.usage import Usage
from lotkeeper.lots.violations import Cause
from lotkeeper.manifests.status import UNMATCHED_PATHS, LotStatus
from lotkeeper.protocol import UnmatchedPath

OVER_QUOTA = "OverQuota"
EXPIRING = "Expiring"


class LotFigures(NamedTuple):
    usage: Usage
    excess: Cause | None
    unmatched: Cause | None = None


def figures_by_lot(usage: PolicyUsage, at: int, unmatched: Iterable[UnmatchedPath] = ()) -> dict[str, LotFigures]:
    ledger = usage.committed
    check = QuotaCheck(ledger, at)
    causes = unmatched_by_owner(unmatched, "Lot")
    return {
        name: LotFigures(
            usage.shown.usage(name), check.excess(name) if any(ledger.own(name)) else None, causes.get(name)
        )
        for name in ledger.tree.lots
    }


def set_over_quota(conditions: Conditions, old: LotStatus, figures: LotFigures | None) -> None:
    if figures and figures.excess:
        fix = "a purge may take its least recently used files. To keep them all, ask for a larger quota"
        conditions.set(OVER_QUOTA, True, figures.excess.reason, f"{figures.excess.message}: {fix}")
    elif figures:
        conditions.set(OVER_QUOTA, False, "WithinQuota", "its own files are within its quota")
    elif old.condition(OVER_QUOTA):
        conditions.keep(OVER_QUOTA)  # a new leader has not looked yet
    else:
        conditions.set(OVER_QUOTA, None, "NotMeasured", "its files have not been counted yet")


def set_unmatched(conditions: Conditions, figures: LotFigures | None) -> None:
    if figures is None:  # A new leader has not looked yet.
        conditions.keep(UNMATCHED_PATHS)
    elif figures.unmatched:
        conditions.set(UNMATCHED_PATHS, True, *figures.unmatched)


def set_expiring(conditions: Conditions, tree: Tree, lot: Lot, notice: int, now: int) -> None:
    if not lot.expires or lot.reclaimed:
        return
    end = near_end(lot, now, notice)
    if end is None:
        conditions.set(EXPIRING, False, "NotYet", f"it expires at {format_second(lot.expiration)}")
    elif is_renewed(tree, lot, now):
        conditions.set(EXPIRING, False, "Renewed", "a later lot of the same paths takes over its files")
    else:
        conditions.set(EXPIRING, True, end.reason, f"{end.message}. To keep them, extend spec.lifetime")


def summarise_warnings(conditions: Conditions) -> str:
    warnings = [each for each in conditions.all if each.type in (OVER_QUOTA, EXPIRING) and each.status == "True"]
    return ",".join(each.reason for each in warnings) or "None"

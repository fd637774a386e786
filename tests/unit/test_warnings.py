"""What a Lot tells its owner before files go."""

import pytest

from lotkeeper.controller.reconcile.lot_status import lot_status, next_change
from lotkeeper.controller.resource_types import LOTS, POLICIES
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.lots.risks import QuotaCheck
from lotkeeper.lots.times import DAY, NEVER
from lotkeeper.lots.usage import Ledger, Tally
from tests.builders import lot, policy
from tests.unit.stored import accepted, stored
from tests.unit.trees import NOW, tree_of


@pytest.mark.parametrize(
    ("usage", "expected"),
    [
        ({"top": (6, 1), "child": (4, 1)}, {}),
        ({"top": (10, 1)}, {}),  # a child's unused share is the parent's to use
        ({"top": (7, 1), "child": (4, 1)}, {"top": ("OverDedicated", "top is 1 above its dedicated bytes")}),
        ({"top": (6, 1), "child": (9, 1)}, {"child": ("OverDedicated", "child is 5 above its dedicated bytes")}),
        ({"top": (1, 2), "child": (1, 5)}, {"child": ("OverObjects", "top is 2 files above its object limit")}),
        ({"default": (0, 1)}, {"default": ("OverDedicated", "default has nothing dedicated")}),
    ],
)
def test_the_lots_that_a_purge_would_take_from_are_over_quota(usage, expected):
    tree = tree_of(lot("top", dedicated=10, objects=5), lot("child", "top", dedicated=4))
    check = QuotaCheck(Ledger(tree, {name: Tally(*figures) for name, figures in usage.items()}), NOW)
    assert {name: excess for name in usage if (excess := check.excess(name))} == expected


def watching(*lots, **purge):
    cluster = ClusterState()
    cluster.see(POLICIES, stored(policy(purge=purge), 1))
    for manifest in lots:
        cluster.see(LOTS, accepted(manifest, 2))
    return cluster.policies["n", "cache"]


def reasons_by_day(watched, name):
    """Each reason of Expiring, from the day on which the operator's timer would set it."""
    entry, now, reasons = watched.lots[name], NOW - DAY, {}
    while now < NEVER:
        status = lot_status(watched, entry, None, now)
        found = status.condition("Expiring")
        assert status.warnings == (found.reason if found.status == "True" else "None")
        reasons.setdefault(found.reason, (now - NOW) // DAY)
        now = next_change(watched, entry, now)
    return reasons


@pytest.mark.parametrize(
    ("manifest", "purge", "expected"),
    [
        (lot("a", life=(0, 20, 40)), {}, {"ExpiresSoon": 13, "Expired": 20, "DeletionSoon": 33}),
        (lot("a", life=(0, 20, 40)), {"warnBefore": "1d"}, {"ExpiresSoon": 19, "Expired": 20, "DeletionSoon": 39}),
        (lot("a", life=(0, 20, 20)), {}, {"DeletionSoon": 13}),
        (lot("a", life=(0, 2, 40)), {}, {"ExpiresSoon": 0, "Expired": 2, "DeletionSoon": 33}),
        (lot("a", lifetime={"expirationTime": "2090-01-21"}), {}, {"ExpiresSoon": 13, "Expired": 20}),
    ],
)
def test_a_lot_warns_of_each_end_in_time(manifest, purge, expected):
    assert reasons_by_day(watching(manifest, **purge), "a") == {"NotYet": -1, **expected}


@pytest.mark.parametrize(
    ("paths", "renewal", "begins", "reason"),
    [
        (["/a"], ["/a"], 20, "Renewed"),
        (["/hub/a~"], ["/hub/a~"], 20, "Renewed"),
        (["/a"], ["/a"], 21, "ExpiresSoon"),
        (["/a", "/b"], ["/a"], 20, "ExpiresSoon"),
        (["/a"], ["/a", "!/a/rest"], 20, "ExpiresSoon"),
        (["/a"], ["/a/*"], 20, "ExpiresSoon"),
    ],
)
def test_a_renewal_silences_it_only_if_it_takes_over_every_file_at_once(paths, renewal, begins, reason):
    watched = watching(lot("a", paths=paths, life=(0, 20, 40)), lot("b", paths=renewal, life=(begins, 99)))
    assert lot_status(watched, watched.lots["a"], None, NOW + 15 * DAY).condition("Expiring").reason == reason


def test_a_new_leader_keeps_the_warning_until_it_has_figures():
    watched = watching(lot("new"))
    status = lot_status(watched, watched.lots["new"], None, NOW)
    assert (status.condition("OverQuota").status, status.condition("Expiring")) == ("Unknown", None)

    cluster = ClusterState()
    warning = {"type": "OverQuota", "status": "True", "reason": "OverDedicated", "message": "by much"}
    cluster.see(LOTS, accepted(lot("a"), 2, conditions=[warning]))
    watched = cluster.policies["n", "cache"]
    assert lot_status(watched, watched.lots["a"], None, NOW).warnings == "OverDedicated"

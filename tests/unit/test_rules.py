"""The rules of lots, through the library."""

import pytest

from lotkeeper import Caller, LotTree, Rejected
from tests.builders import GI, TI, day, from_now, lot, policy


def tree_of(*lots, **rules):
    return LotTree.from_manifests([*lots, policy(rules=rules)])


def reasons(tree, doc, **options):
    return sorted({violation.reason for violation in tree.check(doc, **options)})


def test_a_refusal_lists_every_violation_with_its_numbers():
    lens, pulsar = (
        lot("lens", "astro", dedicated="1Ti", life=(59, 90)),
        lot("pulsar", "astro", dedicated="1.5Ti", life=(0, 200)),
    )
    tree = tree_of(lot("astro", dedicated="4Ti", opportunistic=0, life=(0, 300)), lens, pulsar)
    with pytest.raises(Rejected) as refusal:
        tree.apply(lot("survey", "astro", dedicated="2Ti", opportunistic=1, life=(10, 301)))
    assert [(violation.reason, violation.field) for violation in refusal.value.violations] == [
        ("Axiom2", "spec.quota.dedicated"),
        ("Axiom1", "spec.quota.opportunistic"),
        ("Axiom2", "spec.quota.opportunistic"),
        ("Axiom3", "spec.lifetime.expirationTime"),
        ("Axiom3", "spec.lifetime.deletionTime"),
    ]
    told = "astro has 1.5Ti of 4Ti free from 2090-03-01 to 2090-04-01 (held by lens, pulsar); 2Ti asked"
    assert refusal.value.violations[0].message == told
    assert "survey" not in tree
    assert "at least 2.5Ti would fit" in tree.check(lot("astro", dedicated="2Ti", life=(0, 300)))[0].message


def test_the_defaults():
    tree = tree_of(
        lot("root"), lot("child", "root"), lot("vast", dedicated="unlimited"), lot("also", "vast", dedicated=-1)
    )
    assert [tuple(tree.quota(name)) for name in ("root", "child", "also")] == [
        (0, None, None),
        (0, 0, None),
        (None,) * 3,
    ]
    assert tree.lot_for("/anything") == "default"
    assert reasons(tree, lot("default", life=(0, 1))) == ["Invalid"]
    tree.apply(lot("default", dedicated=5))
    tree.remove("default")
    assert tree.quota("default").dedicated == 0


def test_omitted_objects_count_as_the_parents_own():
    tree = tree_of(
        lot("root", objects=10), lot("pooled", "root"), lot("deeper", "pooled"), lot("own", "root", objects=10)
    )
    tree.set_usage("deeper", objects=7)
    tree.set_usage("root", objects=4)
    assert tree.past("objects") == ["root"]
    assert tree.room("/").objects is None
    assert "Axiom1" in reasons(tree, lot("greedy", "pooled", objects=1))
    free = tree_of(lot("root"), lot("middle", "root"), lot("leaf", "middle", objects=5))
    assert "Axiom1" in reasons(free, lot("root", objects=100)), "middle would have nothing to give its leaf"


def test_attribution():
    tree = tree_of(*(lot(name, dedicated=100) for name in "abc"))
    tree.apply(lot("child", "c", "child", "a", "b", dedicated=12, parentAttributions={"a": {"dedicated": 5}}))
    assert {name: share.dedicated for name, share in tree.shares("child").items()} == {"c": 4, "a": 5, "b": 3}
    for given in ({"x": {"dedicated": 1}}, {"a": {"dedicated": 13}}, {"a": {"dedicated": 1}, "b": {"dedicated": 1}}):
        assert reasons(tree, lot("other", "a", "b", dedicated=12, parentAttributions=given)) == ["Attribution"]


@pytest.mark.parametrize(
    ("doc", "field"),
    [
        (lot("x", dedicated="unlimited", opportunistic=5), "spec.quota.opportunistic"),
        (lot("x", life=(3, 3)), "spec.lifetime.expirationTime"),
        (lot("x", life=(0, 5, 4)), "spec.lifetime.deletionTime"),
        (
            lot("x", lifetime={"creationTime": 0, "expirationTime": "2090-01-01", "deletionTime": "2090-01-01"}),
            "spec.lifetime",
        ),
        (lot("x", lifetime={"deletionTime": "2090-01-02"}), "spec.lifetime.expirationTime"),
        (lot("x", paths=["/a", "!/a/"]), "spec.paths[1].path"),
        (lot("x", paths=["/a/.."]), "spec.paths[0].path"),
        (lot("x", paths=[f"/{n}" for n in range(1001)]), "spec.paths"),
        (lot("x", *(f"p{n}" for n in range(33))), "spec.parents"),
        (lot("x", dedicated=5, volumeQuotas={"a": {"dedicated": 3}, "b": {"dedicated": 3}}), "spec.volumeQuotas"),
        (lot("Not_A_Name"), "metadata.name"),
        (lot("x", owner=["a"]), "spec.owner"),
        ({"kind": "Lot", "metadata": {"name": "x"}, "spec": 5}, "spec"),
        ("text", "kind"),
    ],
)
def test_what_is_invalid(doc, field):
    assert [(violation.reason, violation.field) for violation in tree_of().check(doc)] == [("Invalid", field)]


def test_all_times_zero_never_expires():
    tree = tree_of(lot("x", lifetime=dict.fromkeys(("creationTime", "expirationTime", "deletionTime"), 0)))
    assert (tree.phase("x", day(9999)), tree.past("deletion", at=day(9999))) == ("Active", [])


def test_the_tree_is_at_most_64_deep():
    tree = tree_of(lot("l0"), *(lot(f"l{n}", f"l{n - 1}") for n in range(1, 64)), lot("top"))
    assert reasons(tree, lot("l64", "l63")) == reasons(tree, lot("l0", "top")) == ["Invalid"]
    assert reasons(tree, lot("l0", "l63")) == ["Cycle"]


def test_a_tree_that_is_too_deep_or_too_large_is_one_violation(monkeypatch):
    chain = [lot("l0"), *(lot(f"l{n}", f"l{n - 1}") for n in range(1, 70)), lot("twig", "l66")]
    with pytest.raises(Rejected) as too_deep:
        tree_of(*chain)
    (violation,) = too_deep.value.violations
    assert "l64" in str(too_deep.value)
    assert "would be 70 lots deep" in violation.message
    monkeypatch.setattr("lotkeeper.lots.changes.MAX_LOTS", 5)
    tree_of(*chain[:5])
    with pytest.raises(Rejected) as too_large:
        tree_of(*chain[:8])
    (violation,) = too_large.value.violations
    assert "would hold 8 lots, and may hold 5" in violation.message


@pytest.mark.parametrize(
    ("doc", "allowed"),
    [
        (lot("x", paths=["/astro/"]), False),
        (lot("x", "astro", paths=["/astro"], life=(0, 5)), False),
        (lot("x", paths=["/astro/deep"]), False),
        (lot("x", paths=["/"]), False),
        (lot("x", paths=["/", "!/astro"]), True),
        (lot("x", paths=["/*"]), True),
        (lot("x", paths=["/astronomy"]), True),
        (lot("x", paths=["/astro/tmp/guest"]), True),
        (lot("x", paths=["/astro/tmp", "!/astro/tmp/other"]), True),
        (lot("x", paths=["/astro"], life=(10, 20)), True),
        (lot("x", "astro", paths=["/astro/deep"], life=(0, 5)), True),
        (lot("x", "astro", paths=["/astro/survey/deep"], life=(0, 5)), False),
        (lot("survey", paths=["/elsewhere"], life=(0, 10)), False),  # its child's path would be left under astro's
        (lot("astro", paths=["/astro"], life=(0, 10, 30)), False),  # without the exclusion, it takes in the guest's
    ],
)
def test_path_conflicts(doc, allowed):
    tree = tree_of(
        lot("astro", paths=["/astro", "!/astro/tmp"], life=(0, 10, 30)),
        lot("survey", "astro", paths=["/astro/survey"], life=(0, 10)),
        lot("night", "survey", paths=["/astro/night"], life=(0, 10)),
        lot("guest", paths=["/astro/tmp/other/*"], life=(0, 1)),
    )
    assert reasons(tree, doc) == ([] if allowed else ["PathConflict"])


def test_whose_file_it_is_over_time():
    tree = tree_of(
        lot("astro", paths=["/astro"]),
        lot("first", "astro", paths=["/astro/a", "/astro/b/deep"], life=(0, 10, 40)),
        lot("renewal", "astro", paths=["/astro/b"], life=(15, 20, 50)),
    )
    holders = {
        path: [tree.lot_for(path, day(n)) for n in (-1, 0, 12, 15, 25, 40, 50)]
        for path in ("/astro/a/x", "/astro/b/deep/x")
    }
    assert holders == {
        "/astro/a/x": ["astro", "first", "first", "first", "first", "astro", "astro"],
        "/astro/b/deep/x": ["astro", "first", "first", "renewal", "renewal", "renewal", "astro"],
    }
    tree.apply(lot("later", "astro", paths=["/astro/a"], life=(11, 20)))
    assert "the files may be purged in the gap" in tree.warnings("later")[0]


@pytest.mark.parametrize(
    ("setting", "refused"),
    [
        ("None", {"slip"}),
        ("Strict", {"slip", "below children"}),
        ("Alive", {"slip", "below children", "lower", "shorten", "delete"}),
        ("Always", {"slip", "below children", "lower", "shorten", "delete", "lower scheduled"}),
    ],
)
@pytest.mark.parametrize("override", [False, True])
def test_contraction(setting, refused, override):
    begun = from_now(days=-9)
    lots = [
        lot("a", dedicated=10, life=(begun, 9)),
        lot("b", "a", dedicated=5),
        lot("later", dedicated=10, life=(0, 9)),
    ]
    changes = {
        "grow": lot("a", dedicated=11, life=(begun, 10)),
        "lower": lot("a", dedicated=9, life=(begun, 9)),
        "below children": lot("a", dedicated=4, life=(begun, 9)),
        "shorten": lot("a", dedicated=10, life=(begun, 8)),
        "slip": lot("a", dedicated=10, life=(begun, from_now(days=-1))),
        "lower scheduled": lot("later", dedicated=9, life=(0, 9)),
    }
    tree = tree_of(*lots, strictHierarchy=False, contraction=setting, adminOverride=override)
    caller = Caller("root", administrator=True)
    found = {name for name, doc in changes.items() if reasons(tree, doc, caller=caller) == ["Contraction"]}
    try:
        tree.remove("b", caller=caller)
    except Rejected:
        found.add("delete")
    assert found == (set() if override else refused)


def test_an_override_never_passes_the_axioms():
    tree = tree_of(lot("a", dedicated=10), lot("b", "a", dedicated=5), contraction="Always", adminOverride=True)
    assert reasons(tree, lot("a", dedicated=4), caller=Caller("root", administrator=True)) == ["Axiom1", "Axiom2"]


ASTRO = {"paths": ["/astro", "!/astro/tmp"], "owner": "group:astro"}


@pytest.mark.parametrize(
    ("doc", "allowed"),
    [
        (lot("new", "astro", paths=["/astro/new"], dedicated=1), True),
        (lot("survey", "astro", dedicated=40), True),
        (lot("deep", "survey"), True),
        (lot("astro", "site", dedicated=40, **ASTRO), False),
        (lot("own", "own", "site", dedicated=5, owner="ana"), True),
        (lot("own", "own", "site", dedicated=11, owner="ana"), False),
        (lot("own", "own", "site", dedicated=10, owner="ana", objects=5), False),
        (lot("own", "own", "site", dedicated=10, owner="ana", paths=["/mine"]), False),
        (lot("own", "own", "astro", dedicated=10, owner="ana"), False),
        (lot("solo", "solo", dedicated=9, owner="ana", life=(0, 5)), True),
        (lot("solo", "solo", dedicated=10, owner="ana", life=(0, 10)), False),
        (lot("survey", dedicated=10), False),
        (lot("survey", "astro", "site", dedicated=10), False),
        (lot("new", "site", owner="ana"), False),
        (lot("new", "new", owner="ana"), False),
        (lot("new", "astro", paths=["/bio"]), False),
        (lot("new", "astro", paths=["/astro/tmp/x"]), False),
        (lot("default", "astro"), False),
    ],
)
def test_ownership(doc, allowed):
    lots = [
        lot("site", dedicated=100),
        lot("astro", "site", dedicated=50, **ASTRO),
        lot("survey", "astro", dedicated=10),
    ]
    lots += [
        lot("own", "own", "site", dedicated=10, owner="ana"),
        lot("solo", "solo", dedicated=10, owner="ana", life=(0, 9)),
    ]
    assert reasons(tree_of(*lots), doc, caller=Caller("ana", ("astro",))) == ([] if allowed else ["NotOwner"])
    assert reasons(tree_of(*lots), doc, caller=Caller("root", administrator=True)) == []
    assert reasons(tree_of(*lots, enforceOwnership=False), doc, caller=Caller("nobody")) == []


def test_a_user_cannot_pose_as_a_group():
    assert reasons(tree_of(lot("astro", **ASTRO)), lot("new", "astro"), caller=Caller("group:astro")) == ["NotOwner"]


def test_usage_room_and_relatives():
    tree = tree_of(
        lot("top", paths=["/t"], dedicated="1Ti", opportunistic=0, objects=100, owner="a"),
        *(lot(name, "top", dedicated="100Gi", objects=50) for name in ("left", "right")),
        lot("shared", "left", "right", paths=["/t/s"], dedicated="10Gi", objects=10, life=(0, 5), owner="c"),
    )
    tree.set_usage("shared", bytes=4 * GI, objects=2)
    tree.add_usage("shared", bytes_being_written=GI, objects_being_written=1)
    assert tree.usage("top").children == (4 * GI, 2, GI, 1), "a descendant reached by two routes counts once"
    assert tree.room("/t/s/x", at=day(1)) == (5 * GI, 7)
    tree.set_usage("top", bytes=TI - 6 * GI)
    assert tree.room("/t/s/x", at=day(1)).bytes == GI
    tree.set_usage("shared", bytes=10 * GI)
    assert tree.past("dedicated") == [], "at a limit is not past it"
    assert tree.past("dedicated", children=True) == ["top"]
    tree.set_usage("left", bytes=96 * GI)
    tree.set_usage("shared", bytes=20 * GI)
    assert tree.past("dedicated", hierarchical=True) == ["shared", "left", "top"]
    assert (tree.past("expiration", at=day(5)), tree.past("expiration", at=day(4))) == (["shared"], [])

    assert tree.parents("shared", recursive=True) == ["left", "right", "top"]
    assert tree.children("top") == ["left", "right"]
    assert tree.owners("shared", recursive=True) == ["c", "owner", "a"]
    assert [claim.path for claim in tree.paths("top", recursive=True)] == ["/t", "/t/s"]
    assert tree.most_restrictive("left")["maxObjects"] == ("left", 50)
    with pytest.raises(Rejected, match="remove or move the children first"):
        tree.remove("top")
    with pytest.raises(KeyError, match="no lot named 'nobody'"):
        tree.usage("nobody")


def test_removing_a_lot_keeps_the_total():  # Pelican 1953
    tree = tree_of(lot("astro", paths=["/astro"]), lot("survey", "astro", paths=["/astro/survey"]))
    tree.set_usage("survey", bytes=7, objects=1)
    tree.remove("survey")
    assert (tree.usage("astro").self.bytes, tree.usage("astro").children.bytes) == (7, 0)


def test_the_removal_of_a_file_never_seen_gives_no_negative_count():  # XRootD 2808
    tree = tree_of(lot("astro"), lot("survey", "astro"))
    tree.add_usage("survey", bytes=-5, objects=-1)
    assert tree.usage("astro").children == tree.usage("survey").self == (0, 0, 0, 0)

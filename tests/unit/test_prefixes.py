"""Claims by prefix, for owners that have no folder of their own."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lotkeeper import Caller, LotTree
from lotkeeper.clock import clock
from lotkeeper.keeper import records
from tests.builders import lot, pin, policy
from tests.unit.folder import blocks, cli, sized
from tests.unit.stage import Stage
from tests.unit.trees import NOW, protection_of

names = st.text("ab", min_size=1, max_size=3)
paths = st.lists(names, min_size=1, max_size=3).map(lambda parts: "/" + "/".join(parts))


def tree_of(*lots):
    return LotTree.from_manifests([*lots, policy(rules={"strictHierarchy": False})])


def refusals(tree, doc, **options):
    return [f"{violation.reason} {violation.message}" for violation in tree.check(doc, **options)]


@given(st.sets(st.tuples(paths, st.booleans()), max_size=5), st.lists(paths, min_size=5, max_size=5))
def test_a_file_belongs_to_the_narrowest_claim(claims, files):
    lots = {f"lot-{number}": claim for number, claim in enumerate(claims)}
    protection = protection_of(*(lot(name, paths=[path + "~" * prefix]) for name, (path, prefix) in lots.items()))
    for file in files:
        applying = [
            (len(path), not prefix, name)
            for name, (path, prefix) in lots.items()
            if f"{file}/".startswith(path if prefix else f"{path}/")
        ]
        *_, expected = max(applying, default=["default"])
        assert protection.tree.holder(file, NOW) == protection.place_of(file).lot == expected


def test_a_prefix_may_be_flat_or_excluded():
    protection = protection_of(lot("flat", paths=["/f~/*"]), lot("most", paths=["/m", "!/m/tmp~", "/m/tmp-kept~"]))
    expected = {"/f1": "flat", "/f1/x": "flat", "/f1/x/y": "default", "/m/tmp1/x": "default", "/m/tmp-kept1/x": "most"}
    assert {path: protection.place_of(path).lot for path in expected} == expected


@pytest.mark.parametrize(
    ("path", "told"),
    [
        ("/hub/org--~", "org claims /hub/org-- (as a prefix) too"),
        ("/hub/org--x", "/hub/org--x lies under a path of org"),
        ("/hub/org--", "/hub/org-- lies under a path of org"),
        ("/hub/org--x~", "/hub/org--x (as a prefix) lies under a path of org"),
        ("/hub/org--x/y", "/hub/org--x/y lies under a path of org"),
        ("/hub/o~", "/hub/o (as a prefix) takes in org's /hub/org-- (as a prefix)"),
        ("/h~", "/h (as a prefix) takes in org's"),
        ("/hub", "/hub takes in org's"),
    ],
)
def test_prefixes_conflict_as_nested_paths_do(path, told):
    tree = tree_of(lot("org", paths=["/hub/org--~"]))
    (refusal,) = refusals(tree, lot("other", paths=[path]))
    assert refusal.startswith(f"PathConflict {told}")
    assert refusals(tree, lot("other", paths=["/hub/org2--~", "/hub/org-", "/hub2"])) == []
    assert bool(refusals(tree, lot("child", "org", paths=[path]))) != ("lies under" in told)


def test_an_owner_hands_on_only_what_the_prefix_takes_in():
    tree, owner = tree_of(lot("org", paths=["/hub/org--~", "/data"])), Caller("owner")
    assert refusals(tree, lot("x", "org", paths=["/hub/org--x~", "/hub/org--y", "/data/z~"]), caller=owner) == []
    for path in ("/hub/org-~", "/data~"):
        assert any(told.startswith("NotOwner") for told in refusals(tree, lot("x", "org", paths=[path]), caller=owner))


@pytest.mark.parametrize("path", ["/", "/hub/", "/hub/.", "."])
def test_a_folder_is_no_prefix(path):
    doc = lot("org")
    doc["spec"]["paths"] = [{"path": path, "prefix": True}]
    (violation,) = tree_of().check(doc)
    assert (violation.field, "leave prefix out" in violation.message) == ("spec.paths[0].path", True)


def test_a_star_gets_a_warning_with_the_fix(folder):
    doc = lot("org")
    doc["spec"]["paths"] = [{"path": "/hub/models--org--*"}, {"path": "/data/*/raw"}, {"path": "/plain"}]
    folder.govern(policy(), doc)
    first, second = cli("check", "-f", folder.manifests, "-o", "json").json["warnings"]
    assert first.startswith("spec.paths[0].path: the * in /hub/models--org--* of org is no wildcard")
    assert (first.split("write ")[1], second.split("write ")[1]) == (
        "path: /hub/models--org-- with prefix: true",
        "path: /data",
    )


def test_a_star_in_a_pin_gets_a_warning_too(folder):
    folder.govern(policy(), pin("work", "/plain", "/hub/models--*"))
    (warning,) = cli("check", "-f", folder.manifests, "-o", "json").json["warnings"]
    assert warning.startswith("spec.paths[1].path: the * in /hub/models--* is no wildcard")


def test_a_prefix_guarantees_files_and_folders(folder):
    folder.govern(sized(10, low=6), lot("org", paths=["/hub/org--~"], dedicated=blocks(4)))
    kept = folder.fill("/hub/org--x", 3, age=9000) | {"/hub/org--file"}
    folder.write("/hub/org--file", age=9000)
    folder.fill("/hub", 6)
    assert folder.usage() == {"org": (4, 4), "default": (6, 6)}
    assert folder.purge() == {"default": 4}
    assert folder.files() >= kept


def test_a_prefix_is_shown_and_exported_as_it_was_written(folder):
    org = lot("org", paths=["/hub/org--~", "/data"])
    (path, _, _), _ = claims = tree_of(org).paths("org")
    assert (path, [claim.prefix for claim in claims]) == ("/hub/org--", [True, False])
    folder.govern(policy(), org)
    (shown,) = [each["paths"] for each in folder.answer("report")["lots"] if each["name"] == "org"]
    assert shown == org["spec"]["paths"]
    exported = cli("export", "-f", folder.manifests)
    assert [each["path"] for each in json.loads(exported.out)[0]["paths"]] == ["/data"]
    assert "/hub/org-- (as a prefix) is left out" in exported.err


def test_a_prefix_survives_sql(database, tmp_path):
    org = lot("org", paths=["/hub/org--~"], dedicated=blocks(3))
    stage = Stage(database, tmp_path, sized(10, low=5), org, volumes=("cache-0", "cache-1"))
    stage.folders["cache-1"].fill("/hub/org--x", 2)
    stage.folder.fill("/hub/org--y", 2, age=9000)
    stage.folder.fill("/junk", 8)
    stage.settle()
    assert len(stage.folder.files()) == 5
    assert "/hub/org--y/001" in stage.folder.files()
    stage.govern(sized(10), grace=60_000)
    with database.read() as session:
        (departed,) = records.in_grace(session, stage.snapshot, stage.volume_row().policy_id, clock())
    assert [claim.as_written() for claim in departed.claims] == org["spec"]["paths"]

"""Lifetimes without a creationTime or a deletionTime."""

import json

import pytest
from sqlalchemy import text

from lotkeeper import LotTree
from tests.builders import day, lot, policy
from tests.unit.folder import blocks, cli, sized
from tests.unit.stage import Stage

JANUARY_11 = int(day(10).timestamp()) * 1000


def until(expiration, name, *parents, **more):
    return lot(name, *parents, lifetime={"expirationTime": expiration}, **more)


def test_it_is_active_until_it_expires_and_then_gives_its_room_back():
    tree = LotTree.from_manifests([policy(), lot("top", dedicated=9), until("2090-01-11", "a", "top", dedicated=9)])
    assert [tree.phase("a", day(number)) for number in (-40_000, 9, 10, 9999)] == ["Active"] * 2 + ["Expired"] * 2
    assert tree.past("deletion", at=day(9999)) == []
    assert not tree.check(lot("next", "top", dedicated=9, life=(10, 20)))
    assert [violation.reason for violation in tree.check(lot("early", "top", dedicated=1, life=(9, 20)))] == ["Axiom2"]
    tightest = tree.most_restrictive("a")
    assert [tightest[f"{time}Time"].value for time in ("creation", "expiration", "deletion")] == [
        None,
        JANUARY_11,
        None,
    ]


@pytest.mark.parametrize(
    ("present", "applied", "told"),
    [
        ([until("2090-01-11", "top")], until("2090-01-11", "a", "top"), []),
        ([until("2090-01-11", "top")], lot("a", "top", life=(0, 10, 99)), []),
        ([until("2090-01-11", "top")], lot("a", "top"), ["the lot never expires, but top expires at 2090-01-11"]),
        (
            [lot("top", life=(0, 20, 30))],
            until("2090-01-11", "a", "top"),
            [
                "creationTime: it is omitted, but must lie within top's 2090-01-01; write that time, or one later",
                "deletionTime: it is omitted, but must lie within top's 2090-01-31; write that time, or one earlier",
            ],
        ),
        (
            [lot("top"), until("2090-01-11", "a", "top")],
            lot("top", life=(0, 20)),
            ["(a); omit creationTime, or change them too", "(a); omit deletionTime, or change them too"],
        ),
        ([], until("2090-01-11", "default"), ["the default lot never expires"]),
    ],
)
def test_the_rules_hold_for_it(present, applied, told):
    violations = LotTree.from_manifests([policy(), *present]).check(applied)
    for violation, expected in zip(violations, told, strict=True):
        assert expected in str(violation)


def test_its_files_go_first_from_a_full_volume_and_never_otherwise(folder):
    old = until("2020-01-01", "old", paths=["/old"], dedicated=blocks(5))
    folder.govern(sized(10, high=9, low=7), old)
    folder.fill("/old", 4)
    folder.fill("/other", 4, age=9999)
    assert folder.purge() == {}
    assert "old has expired: the file may go when the volume fills\n" in folder.cli("why", "/old/000").out
    folder.write("/other/more")
    assert folder.purge() == {"old": 2}


def test_answers_and_the_export_still_have_three_times(folder):
    folder.govern(policy(), until("2090-01-11", "a", paths=["/a"]))
    (shown,) = (each["lifetime"] for each in folder.answer("tree")["lots"] if each["name"] == "a")
    assert list(shown.values()) == ["1970-01-01T00:00:00Z", "2090-01-11T00:00:00Z", "9999-12-31T23:59:59.999Z"]
    assert "From the beginning to 2090-01-11; deleted: never" in folder.cli("report", "-o", "-").out

    exported = cli("export", "-f", folder.manifests)
    times = json.loads(exported.out)[0]["management_policy_attrs"]
    assert 0 < times["creation_time"] < times["expiration_time"] == JANUARY_11 < times["deletion_time"]
    assert exported.err.count("LotMan needs all three times") == 2


def test_sql_has_null_for_a_time_that_is_omitted(database, tmp_path):
    Stage(database, tmp_path, policy(), until("2090-01-11", "a")).run_pass()
    query = text("SELECT creation_time, expiration_time, deletion_time FROM lots WHERE name = 'a'")
    with database.read() as session:
        assert session.execute(query).all() == [(None, JANUARY_11, None)]

"""A site that is imported from Pelican keeps the files that it kept before."""

import json
import sqlite3
import time
import uuid
from contextlib import closing

import pytest
import yaml

from lotkeeper import LotTree
from tests.builders import day, from_now
from tests.unit.folder import blocks, cli

DAY, NOW = 86_400_000, int(time.time()) * 1000
GB = 10**9
ALWAYS = (0, 0, 0)


def row(name, path, gigabytes, life=ALWAYS, parents=("root",)):
    return name, parents, path, gigabytes, life


def chain(path, gigabytes, days, parents=None):
    """Pelican's one-day lots. Day 0 has begun, and `gigabytes` and `parents` are by day."""
    starts = {number: NOW - DAY // 2 + number * DAY for number in days}
    return {
        number: row(
            str(uuid.uuid4()),
            path,
            gigabytes(number),
            (start, start + DAY, start + 2 * DAY),
            [parents[number][0]] if parents else ["root"],
        )
        for number, start in starts.items()
    }


@pytest.fixture
def import_database(tmp_path):
    def run(root_gigabytes, *lots, reclaimed=(), fractions=()):
        pelicans_own = row("default", None, 0, parents=["default"]), row("root", "/", root_gigabytes)
        with closing(sqlite3.connect(file := tmp_path / "lotman.sqlite", isolation_level=None)) as database:
            database.executescript(
                """CREATE TABLE owners(lot_name, owner);
                CREATE TABLE parents(lot_name, parent);
                CREATE TABLE paths(lot_name, path, recursive, exclude);
                CREATE TABLE management_policy_attributes(lot_name, dedicated_GB, opportunistic_GB, max_num_objects,
                    creation_time, expiration_time, deletion_time);
                CREATE TABLE parent_child_attributions(child_lot_name, parent_lot_name, mpa_key, fraction);
                CREATE TABLE reclamations(lot_name, reclaimed_at, reclaimed_reason);"""
            )
            for name, parents, path, gigabytes, life in (*pelicans_own, *lots):
                database.execute("INSERT INTO owners VALUES (?, 'someone')", [name])
                database.executemany("INSERT INTO parents VALUES (?, ?)", [(name, parent) for parent in parents])
                paths = [(name, f"{path.rstrip('/')}/", path != "/")] if path else []
                database.executemany("INSERT INTO paths VALUES (?, ?, ?, 0)", paths)
                attributes = [name, gigabytes, *life]
                database.execute("INSERT INTO management_policy_attributes VALUES (?, ?, -1, -1, ?, ?, ?)", attributes)
            database.executemany("INSERT INTO reclamations VALUES (?, ?, '')", reclaimed)
            database.executemany("INSERT INTO parent_child_attributions VALUES (?, ?, 'dedicated_GB', ?)", fractions)
        return imported(file)

    return run


@pytest.fixture
def import_configuration(tmp_path):
    def run(*documents, code=0):
        (file := tmp_path / "input.yaml").write_text(yaml.safe_dump_all(documents))
        return imported(file, code)

    return run


def imported(file, code=0):
    ran = cli("import", file)
    assert ran.code == code, ran
    return list(yaml.safe_load_all(ran.out)), ran.err


def configuration(attributes=None, **cache):
    lot = {"LotName": "kept", "Owner": "someone", "Parents": ["root"], "Paths": [{"Path": "/kept", "Recursive": True}]}
    lot["ManagementPolicyAttrs"] = {"DedicatedGB": 10, "OpportunisticGB": 0, "MaxNumObjects": 99, **(attributes or {})}
    return {"Cache": cache, "Lotman": {"PolicyDefinitions": [{"PolicyName": "fairshare", "Lots": [lot]}]}}


def test_each_chain_of_renewals_becomes_one_lasting_lot(import_database, folder):
    parents = chain("/data", lambda number: 60 if number == 0 else 50, range(-3, 3))
    children = chain("/data/sub", lambda _: 20, range(-1, 3), parents)
    stopped, first = chain("/gone", lambda _: 5, range(-9, -6)), chain("/new", lambda _: 7, [0])
    fixed = row("workshop", "/workshop", 1, (NOW - DAY, NOW + 30 * DAY, NOW + 31 * DAY))
    manifests, told = import_database(
        100, *(lot for each in (parents, children, stopped, first) for lot in each.values()), fixed
    )
    tree = LotTree.from_manifests(manifests)
    holders = {path: tree.lot_for(f"{path}/x", at=day(0)) for path in ("/data", "/data/sub", "/new", "/gone")}
    assert [tree.quota(name).dedicated for name in holders.values()] == [60 * GB, 20 * GB, 7 * GB, 0]
    assert tree.parents(holders["/data/sub"]) == [holders["/data"]]
    assert tree.phase("workshop", day(0)) == "Reclaimed"
    assert "Pelican renews the lots of /data, /data/sub, /new" in told
    assert "stopped renewing the lots of /gone" in told

    manifests[0]["spec"]["volumes"]["capacity"] = blocks(100)
    folder.govern(*manifests)
    folder.write("/namespace/data/x"), folder.write("/namespace/data/x.cinfo")
    assert folder.purge("--at", from_now(days=9).isoformat()) == {}
    assert folder.usage() == {holders["/data"]: (2, 1)}


def test_a_database_that_pelican_left_weeks_ago_is_read_as_of_then(import_database):
    manifests, _ = import_database(100, *chain("/data", lambda number: -number, range(-30, -20)).values())
    tree = LotTree.from_manifests(manifests)
    assert tree.quota(tree.lot_for("/data/x")).dedicated == 21 * GB


@pytest.mark.parametrize(
    ("root", "shares"),
    [(17500 * 2**30 / 1e9, [17500 * 2**30 / 1e9 / 6] * 6), (100, [100 / 3] * 3), (0.899999999, [0.3] * 3)],
)
def test_rounded_shares_fit_their_parent(import_database, root, shares):
    manifests, _ = import_database(root, *(row(f"n{n}", f"/n{n}", share) for n, share in enumerate(shares)))
    tree = LotTree.from_manifests(manifests)
    assert 0 <= shares[0] * GB - tree.quota("n0").dedicated <= 1


def test_a_reclaimed_lot_reserves_nothing(import_database):
    life = (NOW - 2 * DAY, NOW + 5 * DAY, NOW + 6 * DAY)
    lots = row("old", "/a", 80, life), row("new", "/b", 80, life)
    manifests, told = import_database(100, *lots, reclaimed=[("old", NOW - DAY), ("new", NOW + DAY)])
    assert [each["metadata"]["name"] for each in manifests] == ["cache", "default", "root", "new"]
    assert "LotMan has reclaimed old" in told
    assert "the coming reclamation of new" in told


def test_attributions_are_carried_over(import_database):
    lots = row("a", "/a", 30), row("b", "/b", 7), row("joint", "/j", 20, parents=["a", "b"])
    manifests, _ = import_database(
        100, *lots, fractions=[("joint", "a", 2 / 3), ("joint", "b", 1 / 3), ("a", "root", 1)]
    )
    shares = LotTree.from_manifests(manifests).shares("joint")
    assert (shares["a"].dedicated, shares["b"].dedicated) == (13_333_333_333, 6_666_666_667)


def test_a_lot_within_its_quota_keeps_its_objects_on_pelicans_volume(import_configuration, folder):
    manifests, told = import_configuration(configuration(StorageLocation="/run/pelican/cache"))
    manifests[0]["spec"]["volumes"]["capacity"] = blocks(8)
    folder.govern(*manifests)
    for number, path in enumerate(["kept/1", "kept/2", "other/1", "other/2"]):
        for suffix, space in (("", "data"), (".cinfo", "meta")):
            folder.write(f"/{space}/00/{number}%", age=9000 - number)
            (link := folder.root / f"namespace/{path}{suffix}").parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(f"/run/pelican/cache/{space}/00/{number}%")
    assert folder.purge() == {"default": 1}
    assert {path for path in folder.files() if "/data" in path} == {f"/data/00/{number}%" for number in (0, 1, 3)}
    assert all(word in told for word in ("Cache.LowWatermark", "above 89%", "FilesMaxSize", "MaxLotLifetime"))


@pytest.mark.parametrize(
    ("cache", "sub_path", "mount_path"),
    [
        ({}, "namespace", None),
        ({"LocalRoot": "/old/"}, "namespace", "/old"),
        ({"StorageLocation": "/c", "NamespaceLocation": "/c/a/names"}, "a/names", "/c"),
        ({"NamespaceLocation": "/ssd/names", "DataLocations": ["/disk/1"]}, "names", "/ssd"),
    ],
)
def test_where_the_objects_are(import_configuration, cache, sub_path, mount_path):
    manifests, told = import_configuration(configuration(**cache))
    volumes = manifests[0]["spec"]["volumes"]
    assert (volumes["layout"], volumes["subPath"], volumes.get("mountPath")) == ("XRootD", sub_path, mount_path)
    assert ("/disk/1 may not be on that claim" in told) == ("DataLocations" in cache)


@pytest.mark.parametrize(
    ("cache", "marks"),
    [
        ({}, {"high": "89%", "low": "85%"}),
        ({"HighWaterMark": 95}, {"high": "95%", "low": "85%"}),
        ({"HighWaterMark": 80}, {"high": "80%"}),
        ({"LowWatermark": 60}, {"high": "89%", "low": "60%"}),
    ],
)
def test_pelicans_default_marks(import_configuration, cache, marks):
    assert import_configuration(configuration(**cache))[0][0]["spec"]["watermarks"] == marks


def test_pelicans_default_times(import_configuration):
    def phases(attributes):
        tree = LotTree.from_manifests(import_configuration(configuration(attributes))[0])
        return [tree.phase("kept", from_now(days=days)) for days in (-1, 0, 29, 31)]

    month = NOW + 30 * DAY
    assert phases({}) == phases({"CreationTime": NOW - DAY}) == ["Active"] * 4
    for given in ({"ExpirationTime": month, "DeletionTime": month}, {"ExpirationTime": month}, {"DeletionTime": month}):
        assert phases(given) == ["Scheduled", "Active", "Active", "Reclaimed"]


def config_map(name, **files):
    return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name}, "data": files}


def test_older_configurations_and_those_in_a_config_map(import_configuration):
    expected, _ = import_configuration(plain := configuration())
    older = {"Lotman": {"Lots": plain["Lotman"]["PolicyDefinitions"][0]["Lots"]}}
    wrapped = config_map("pelican", **{"pelican.yaml": yaml.safe_dump(plain), "start.sh": "if: [: {"})
    listed = {"apiVersion": "v1", "kind": "List", "items": [config_map("other", a="b"), wrapped]}
    for documents in ([older], [wrapped], [listed], [{"apiVersion": "v1", "kind": "Service"}, wrapped]):
        assert import_configuration(*documents)[0] == expected


@pytest.mark.parametrize(
    ("files", "told"),
    [
        ({"a": "b"}, "no ConfigMap in it has a Pelican configuration"),
        (
            {"pelican.yaml": "Lotman: {}"},
            "(ConfigMap c, pelican.yaml):1: Lotman.EnabledPolicy: 'fairshare' is not defined",
        ),
        ({"pelican.yaml": "Lotman: [}"}, "(ConfigMap c, pelican.yaml):1"),
        (dict.fromkeys("ab", json.dumps(configuration())), "give only the ConfigMap with the lots"),
    ],
)
def test_a_config_map_that_cannot_be_imported(import_configuration, files, told):
    assert told in import_configuration(config_map("c", **files), code=2)[1]

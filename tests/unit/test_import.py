"""From LotMan and Pelican, and back."""

import hashlib
import json
import sqlite3
from decimal import Decimal

import pytest
import yaml

from lotkeeper import LotTree
from lotkeeper.manifests.importers.conversion import ORIGINAL_NAME, kubernetes_name
from tests.builders import shared_cases
from tests.unit.folder import cli

TIMES = {"creation_time": 1767225600000, "expiration_time": 3893456000000, "deletion_time": 3896134400000}


def foreign(name, *parents, dedicated=1, **more):
    attributes = {"dedicated_GB": dedicated, "opportunistic_GB": 0, "max_num_objects": 10, **TIMES}
    paths = [{"path": f"/{name.strip('/')}", "recursive": True, "exclude": False}]
    return {
        "lot_name": name,
        "owner": "o",
        "parents": list(parents or [name]),
        "paths": paths,
        "management_policy_attrs": attributes,
        **more,
    }


LOTS = [
    foreign("/Physics", dedicated=4.35),
    foreign("/Physics/run_1", "/Physics", dedicated=1.11),
    foreign("y", dedicated=1e-9),
]


@pytest.fixture
def imported(tmp_path):
    def run(source, code=0):
        if isinstance(source, str | bytes):
            content, source = source if isinstance(source, bytes) else source.encode(), tmp_path / "input"
            source.write_bytes(content)
        ran = cli("import", source, "--policy", "site")
        assert ran.code == code, ran
        (tmp_path / "output.yaml").write_text(ran.out)
        assert code or cli("check", "-f", tmp_path / "output.yaml").code == 0
        return list(yaml.safe_load_all(ran.out)), ran.err

    return run


def dedicated_by_original_name(manifests):
    tree, lots = LotTree.from_manifests(manifests), [doc["metadata"] for doc in manifests[1:]]
    return {
        lot.get("annotations", {}).get(ORIGINAL_NAME, lot["name"]): tree.quota(lot["name"]).dedicated for lot in lots
    }


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(LOTS),
        "\r\n".join(map(json.dumps, LOTS)),
        json.dumps(LOTS, indent=2).encode("utf-16"),
        yaml.safe_dump(LOTS),
    ],
    ids=["list", "lines", "utf-16", "yaml"],
)
def test_lotmans_json_goes_there_and_back_exactly(imported, tmp_path, content):
    manifests, _ = imported(content)
    assert dedicated_by_original_name(manifests) == {"/Physics": 4_350_000_000, "/Physics/run_1": 1_110_000_000, "y": 1}
    exported = json.loads(cli("export", "-f", tmp_path / "output.yaml").out, parse_float=Decimal)
    assert sorted(exported, key=lambda lot: lot["lot_name"]) == json.loads(json.dumps(LOTS), parse_float=Decimal)


def test_names_are_stable_and_distinct():
    names = [kubernetes_name(name) for name in ("/a/b", "/a_b", "a-b", "A-B", "/", "é", "x" * 300, "x" * 301)]
    assert len(set(names)) == len(names)
    assert names[0] == f"a-b-{hashlib.sha256(b'/a/b').hexdigest()[:8]}"
    assert names[2] == "a-b"


def test_clashes_and_losses_are_named(imported):
    manifests, told = imported(json.dumps([foreign("a", colour="red"), foreign("b", "a", dedicated=2)]), code=1)
    assert len(manifests) == 3
    assert "clash: Lot b: [Axiom1]" in told
    assert "colour is not carried over" in told


@pytest.mark.parametrize(
    ("content", "told"),
    [
        (json.dumps([foreign("a"), foreign("a")]), "listed twice"),
        (json.dumps(foreign("a", dedicated="1,5")), "dedicated_GB: 1,5 is not an amount"),
        ('{"lot_name": ""}', "it has no lot_name"),
        ("[1]", "not a mapping"),
        ("", "it is empty"),
        (b"SQLite format 3\0" + b"x" * 200, "copy the database again"),
        ("Lotman: {EnabledPolicy: fairshare}", "import its database instead"),
    ],
)
def test_what_cannot_be_imported(imported, content, told):
    assert told in imported(content, code=2)[1]


def test_a_live_database_is_read_with_its_log_and_left_as_it_was(imported, tmp_path):
    (live := tmp_path / "live").mkdir()
    connection = sqlite3.connect(live / "lotman.sqlite")
    connection.executescript(
        """PRAGMA journal_mode=WAL;
        CREATE TABLE owners AS SELECT 'a' lot_name, 'o' owner;
        CREATE TABLE parents AS SELECT 'a' lot_name, 'a' parent;
        CREATE TABLE paths AS SELECT 'a' lot_name, '/a/' path, 1 recursive;
        CREATE TABLE management_policy_attributes AS SELECT 'a' lot_name, 0.1 + 0.2 dedicated_GB;
        CREATE TABLE newer AS SELECT 'a' lot_name;"""
    )
    before = {file: file.read_bytes() for file in live.iterdir()}
    manifests, told = imported(live / "lotman.sqlite")
    assert dedicated_by_original_name(manifests) == {"a": 300_000_000}
    assert "the table newer (1 rows) is not carried over" in told
    assert {file: file.read_bytes() for file in live.iterdir()} == before


def test_pelican_as_its_manual_spells_it(imported):
    manifests, told = imported(
        """
cache.highwatermark: 900g
CACHE: {LowWatermark: 0.8}
lotman:
  enabledpolicy: mine
  policydefinitions:
    - policyname: mine
      discoverprefixes: true
      lots:
        - LotName: /a
          Parents: root
          Paths: {Path: /a, Recursive: true}
          ManagementPolicyAttrs:
            {DedicatedGB: 2, MaxNumObjects: 5,
             CreationTime: 1767225600, ExpirationTime: 3893456000, DeletionTime: 3896134400}
"""
    )
    assert manifests[0]["spec"]["watermarks"] == {"high": "900Gi", "low": "80%"}
    assert manifests[1]["spec"]["lifetime"]["creationTime"] == "2026-01-01T00:00:00Z"
    assert dedicated_by_original_name(manifests) == {"/a": 2 * 10**9, "root": None}
    assert all(word in told for word in ("DiscoverPrefixes", "can only be seconds", "how large the disk is"))


@pytest.mark.parametrize(
    ("file", "sizes", "note"),
    [
        (
            "lotman.sqlite",
            {"/astro": 400_500_000_000, "/astro/Survey_2027": 1_110_000_000},
            "default lot never expires",
        ),
        ("lots.json", {"shared": 9_700_000_000, "physics": None}, "token issuers"),
        ("pelican.yaml", {"/climate": 120_250_000_000, "/climate/ERA": 4_350_000_000}, "unused is not enabled"),
    ],
)
def test_the_outside_files(imported, file, sizes, note):
    manifests, told = imported(shared_cases("import") / file)
    assert dedicated_by_original_name(manifests).items() >= sizes.items()
    assert note in told

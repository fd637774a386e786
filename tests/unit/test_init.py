"""The manifests that `init` drafts for a cache as it is."""

import os

import pytest
import yaml

from lotkeeper.lots.capabilities import Attributes, Capabilities, Reads, Scope
from lotkeeper.lots.fill import Disk
from lotkeeper.lots.quantities import parse_size
from lotkeeper.lots.usage import Tally
from lotkeeper.starter.draft import Choices, draft
from lotkeeper.starter.findings import Findings, Hints, LargePart, look_at
from lotkeeper.starter.owners import OwnersPart
from tests import tools
from tests.builders import GI
from tests.unit.folder import blocks, cli


def state_of(root):
    files = {path: path.lstat() for path in root.rglob("*")}
    return {path: (found.st_mtime_ns, found.st_ctime_ns, found.st_size) for path, found in files.items()}


def init(folder, *options, capacity=100):
    """The policy's spec, each Lot's spec by its name, and all that was printed. It leaves the manifests in force."""
    before = state_of(folder.root)
    ran = cli("init", "--root", folder.root, "--capacity", blocks(capacity), *options)
    assert ran.code == 0, ran
    assert state_of(folder.root) == before
    folder.manifests.write_text(ran.out)
    assert cli("check", "-f", folder.manifests).code == 0
    policy, *lots = yaml.safe_load_all(ran.out)
    assert policy["spec"]["purge"]["dryRun"] is True
    return policy["spec"], {lot["metadata"]["name"]: lot["spec"] for lot in lots}, ran.out + ran.err


def paths_of(lots):
    return {name: [each["path"] for each in lot["paths"]] for name, lot in lots.items()}


def test_each_large_folder_gets_a_share_of_what_a_purge_leaves(folder):
    files = (
        folder.fill("/astro/a", 30) | folder.fill("/astro/b", 30) | folder.fill("/bio", 39) | folder.fill("/tiny", 1)
    )
    policy, lots, printed = init(folder)
    assert policy["volumes"] == {"claimNames": ["cache"], "capacity": "400Ki"}
    assert paths_of(lots) == {"astro": ["/astro"], "bio": ["/bio"]}
    assert [lot["quota"]["dedicated"] for lot in lots.values()] == ["140Ki", "93Ki"]
    assert "holds 400Ki in 100 files, and is 100% full" in printed
    assert sum(folder.purge().values()) == 20
    assert folder.files() == files, "it was a dry run"


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ([], {}),
        (["/loose"], {}),
        (["/only/x/y/file"], {"only": ["/only"]}),
        (["/store/a/1", "/store/b/1", "/README"], {"a": ["/store/a"], "b": ["/store/b"]}),
        ([f"/{digit:x}/file" for digit in range(16)], {}),
        ([f"/nginx/{digit:x}/file" for digit in range(16)], {"nginx": ["/nginx"]}),
        (["/model/.lotkeeper-entry", "/model/a/1", "/model/b/1"], {"model": ["/model"]}),
        (["/.lotkeeper-entry", "/a/1", "/b/1"], {}),
        (
            ["/default/1", "/Team A/1", "/team_a/1", "/y/1", "/数据/1", "/a\n#b/1", os.fsdecode(b"/caf\xe9/1")],
            {
                "team-a": ["/Team A"],
                "team-a-2": ["/team_a"],
                "default-2": ["/default"],
                "y": ["/y"],
                "lot": ["/数据"],
                "a-b": ["/a\n#b"],
            },
        ),
    ],
    ids=["empty", "flat", "one way", "common top", "hashed", "hashed below", "entry", "one entry", "odd names"],
)
def test_which_folders_get_a_lot(folder, files, expected):
    for path in files:
        folder.write(path)
    _, lots, _ = init(folder)
    assert paths_of(lots) == expected


def test_a_hugging_face_home_is_shared_by_organisation_and_its_token_is_left_alone(folder, tool_of):
    hub = tool_of(tools.HuggingFace, folder.root / "hub")
    hub.fill("first", "second")
    (organisation,) = {entry.name.split("--")[1] for entry in hub.cache.glob("models--*")}
    folder.write("/hub/datasets--speech--words/blobs/0", size=9)
    folder.write("/hub/models--speech--small/blobs/0", size=9)
    folder.write("/token")
    policy, lots, printed = init(folder)
    assert policy["volumes"]["subPath"] == "hub"
    assert paths_of(lots) == {
        organisation: [f"/models--{organisation}--"],
        "speech": ["/datasets--speech--", "/models--speech--"],
    }
    assert folder.usage()["speech"] == (18, 2)
    assert "Each Hugging Face repository goes whole or stays whole (4 found)" in printed

    folder.write("/team/data", size=9)
    policy, lots, _ = init(folder)
    assert ("subPath" in policy["volumes"], policy["purge"]["keep"]) == (False, ["/token"])
    assert paths_of(lots) == {"hub": ["/hub"], "team": ["/team"]}


def test_a_ci_volume_keeps_what_is_no_cache(folder, tool_of):
    for name, kind in (("go", tools.Go), ("car[go]", tools.Cargo)):
        tool_of(kind, folder.root / name).fill("first")
    folder.write("/car[go]/credentials.toml", age=10**7)
    folder.write("/bazel/ac.v2/0", age=10**7), folder.write("/bazel/cas.v2/0", age=10**7)
    policy, lots, printed = init(folder, capacity=1)
    assert policy["purge"]["keep"] == ["/bazel", "/car[[]go]/credentials.toml"]
    assert lots.keys() == {"go", "car-go"}
    assert ("Each Go module" in printed, "Each Cargo crate" in printed) == (True, True)
    folder.manifests.write_text(folder.manifests.read_text().replace("dryRun: true", "dryRun: false"))
    assert folder.purge(code=3)
    assert {"/car[go]/credentials.toml", "/bazel/ac.v2/0", "/bazel/cas.v2/0"} <= folder.files()


def test_a_store_with_its_own_index_is_named(folder):
    folder.write("/ac.v2/0"), folder.write("/cas.v2/0")
    _, lots, printed = init(folder)
    assert not lots
    assert "bazel-remote store" in printed.partition("warning: ")[2]


def objects(*paths):
    return [name for path in paths for name in (path, f"{path}.cinfo")]


@pytest.mark.parametrize(
    ("files", "sub_path"),
    [
        (objects("/store/a/1", "/store/b/1"), None),
        (objects("/pelican/namespace/a/1"), "pelican/namespace"),
        ([*objects("/root/store/a/1", "/root/store/b/1"), "/logs/xrootd.log"], "root"),
        ([*objects("/root/store/a/1"), "/root/pfc-stats/DirStat.json"], "root"),
    ],
)
def test_an_xrootd_cache_is_found_without_what_lies_beside_it(folder, files, sub_path):
    for path in files:
        folder.write(path)
    policy, _, printed = init(folder)
    assert (policy["volumes"]["layout"], policy["volumes"].get("subPath")) == ("XRootD", sub_path)
    assert "warning" not in printed


def test_the_mount_path_is_read_from_the_links(folder):
    for number, name in enumerate(objects("astro/1", "bio/1")):
        folder.write(f"/data/00/{number}%", size=5)
        (link := folder.root / "namespace" / name).parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(f"/srv/xcache/data/00/{number}%")
    policy, lots, _ = init(folder)
    assert (policy["volumes"]["subPath"], policy["volumes"]["mountPath"]) == ("namespace", "/srv/xcache")
    assert folder.usage() == {"astro": (10, 1), "bio": (10, 1)}
    assert lots.keys() == {"astro", "bio"}


def test_a_few_cinfo_files_do_not_make_an_xrootd_cache(folder):
    folder.fill("/plain", 9)
    for path in objects("/xcache/a/1"):
        folder.write(path)
    policy, _, printed = init(folder)
    assert "layout" not in policy["volumes"]
    assert "1 file ends in .cinfo" in printed
    policy, lots, _ = init(folder, "--sub-path", "xcache")
    assert (policy["volumes"]["layout"], policy["volumes"]["subPath"], list(lots)) == ("XRootD", "xcache", ["a"])


@pytest.mark.parametrize(
    ("used", "claim", "capacity", "dedicated"),
    [
        (42, 100, None, 58),  # a filesystem of its own, with 2Gi that is not the files'
        (70, 100, "50Gi", 30),
        (70, None, "50Gi", 30),
        (70, 50, None, 30),  # a share, whose claim has its true size
        (70, 1, "50Gi", 30),
    ],
)
def test_the_capacity_is_set_only_where_the_operator_would_go_by_a_wrong_one(used, claim, capacity, dedicated):
    files = Tally(40 * GI, 1)
    disk = Disk(used * GI, (100 - used) * GI, 0, 0)
    found = Findings({}, [], [], disk, files, [LargePart(OwnersPart("a", [{"path": "/a"}]), files)], [])
    policy, lot = (each.manifest["spec"] for each in draft(found, Choices("p", "c", claim_size=claim and claim * GI)))
    assert policy["volumes"].get("capacity") == capacity
    assert parse_size(lot["quota"]["dedicated"]) == dedicated * GI


def drafted_for(used, claim=None, given=None, **facts):
    """Return the capacity and the comments for 40Gi of files on a filesystem of 100Gi."""
    found = Findings({}, [], [], Disk(used * GI, (100 - used) * GI, 0, 0), Tally(40 * GI, 1), [], [], **facts)
    (policy,) = draft(found, Choices("p", "c", claim_size=claim and claim * GI, capacity=given and given * GI))
    return policy.manifest["spec"]["volumes"].get("capacity"), " ".join(policy.comments)


@pytest.mark.parametrize(("used", "claim", "capacity"), [(45, None, "75Gi"), (70, 75, "50Gi"), (70, 50, None)])
def test_the_high_mark_on_a_root_disk_stays_clear_of_the_kubelets_thresholds(used, claim, capacity):
    assert drafted_for(used, claim, is_on_root_disk=True)[0] == capacity


def test_a_given_capacity_that_endangers_the_node_is_kept_with_advice():
    capacity, comments = drafted_for(70, given=70, is_on_root_disk=True)
    assert (capacity, "Lower capacity to 50Gi" in comments) == ("70Gi", True)


def test_a_root_disk_that_others_have_filled_still_gets_a_valid_capacity():
    found = Findings({}, [], [], Disk(95 * GI, 5 * GI, 0, 0), Tally(5 * GI, 1), [], [], is_on_root_disk=True)
    (policy,) = draft(found, Choices("p", "c"))
    assert policy.manifest["spec"]["volumes"]["capacity"] == "1000Mi"
    assert "too little room" in " ".join(policy.comments)


def test_network_storage_needs_no_reserve():
    nfs = Capabilities("nfs4", Reads.RECORDED, True, Scope.NONE, Scope.ALL_NODES, Attributes.CACHED, True)
    assert drafted_for(70, capabilities=nfs)[0] == "70Gi"


def test_the_root_disk_is_recognised(folder):
    assert look_at(str(folder.root), Hints(), print).is_on_root_disk


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ([], "name a PersistentVolumeClaim, or give a folder with --root"),
        (["Cache"], "CLAIM: 'Cache' is not a Kubernetes name"),
        (["--root", "/absent"], "cannot open the folder /absent"),
        (["--root", ".", "--sub-path", "absent"], "cannot open the folder /absent in the volume"),
        (["--root", ".", "--sub-path", "a/.."], "--sub-path: "),
        (["--root", ".", "--capacity", "unlimited"], "--capacity: 'unlimited' is no capacity"),
    ],
)
def test_a_mistake_gets_a_message_and_no_manifest(arguments, told):
    ran = cli("init", *arguments)
    assert (ran.code, ran.out) == (2, "")
    assert told in ran.err


@pytest.mark.parametrize("is_on_root_disk", [False, True])
def test_a_capacity_below_what_the_cache_holds_comes_with_a_warning(is_on_root_disk):
    disk = Disk(38 * GI, 2 * GI, 0, 0)
    found = Findings({}, [], [], disk, Tally(8 * GI, 8), [], [], is_on_root_disk=is_on_root_disk)
    (policy,) = draft(found, Choices("p", "c"))
    comments = " ".join(policy.comments)
    assert "the first purge would delete about 6.4Gi of the 8Gi that the cache holds" in policy.comments[0]
    assert ("Lower it" in comments, "% full" in comments) == (False, False)
    assert ("raise capacity to 10Gi" in comments) != is_on_root_disk


def test_the_warning_about_the_first_purge_is_seen_when_the_manifests_go_to_a_file(folder):
    folder.fill("/a", 10)
    assert "the first purge would delete" in cli("init", "--root", folder.root, "--capacity", blocks(5)).err
    assert "the first purge" not in init(folder)[2]

"""The rules of lots, under GitOps and races."""

import asyncio
import json
from base64 import b64decode, b64encode

import pytest
import yaml

from lotkeeper.controller.admission.bookings import Bookings
from lotkeeper.controller.admission.lots import LotAdmission
from lotkeeper.controller.resource_types import LOTS, POLICIES
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.kube.client import KubeClient
from lotkeeper.kube.kubeconfig import Access
from lotkeeper.kube.objects import KubeObject
from lotkeeper.lots.ownership import Caller
from tests import shapes
from tests.builders import eventually, from_now, is_in_force, lot, policy
from tests.e2e import cluster, nodes
from tests.e2e.races import fifty_compete_for_ten

STAMP = "lotkeeper.io/changed-by"


def test_fifty_creates_compete_for_room_for_ten(space):
    fifty_compete_for_ten(space)


def test_lots_applied_in_reverse_before_their_policy_all_become_ready(space):
    chain = [
        lot(f"level-{n}", *[f"level-{n - 1}"] * bool(n), paths=["/x" * (n + 1)], dedicated=10 - n) for n in range(6)
    ]
    assert "no valid LotPolicy named cache" in space.apply(*reversed(chain)).stderr
    space.expect("Lot", "level-5", "Accepted", "False", "PolicyNotFound")
    assert space.status("Lot", "level-5")["phase"] == "Pending"
    space.apply(policy())
    space.kubectl("wait", "lots", "--all", "--for=condition=Ready", "--timeout=60s")
    assert space.status("Lot", "level-0")["available"]["dedicated"] == "1"


def as_flux_does(space, *manifests):
    ordered = sorted(manifests, key=lambda manifest: manifest["metadata"]["name"])
    space.apply(*ordered, flags=["--server-side", "--dry-run=server"])
    space.apply(*ordered, flags=["--server-side"])


def test_fluxs_commits_converge_under_warn(space):
    def tree(parent, a, b, paths=("/p/a", "/p/b"), life=(0, 9)):
        children = [
            lot(name, "parent", paths=[path], dedicated=size, life=life)
            for name, size, path in zip("ab", (a, b), paths, strict=True)
        ]
        return [lot("parent", paths=["/p"], dedicated=parent, life=life), *children]

    space.apply(policy(rules={"admission": "Warn"}))
    commits = {
        "the first": tree(10, 5, 5),
        "parent and child grow": tree(20, 15, 5),
        "siblings trade": tree(20, 18, 2),
        "two lots swap paths": tree(20, 18, 2, paths=("/p/b", "/p/a")),
        "all move in time": tree(20, 18, 2, paths=("/p/b", "/p/a"), life=(20, 30)),
    }
    space.apply(lot("hopeless", "parent", dedicated=999, life=(0, 9)))  # must not hold up the others
    for commit in commits.values():
        as_flux_does(space, *commit)
        for manifest in commit:
            space.expect("Lot", name := manifest["metadata"]["name"])
            assert space.status("Lot", name)["acceptedSpec"].items() >= manifest["spec"].items()

    assert (
        "[Axiom2]"
        in space.apply(tree(20, 19, 2, paths=("/p/b", "/p/a"), life=(20, 30))[1], flags=["--server-side"]).stderr
    )
    assert "The last accepted spec stays in force" in space.expect("Lot", "a", "Accepted", "False", "Axiom2")
    assert space.status("Lot", "a")["quota"]["dedicated"] == "18"
    assert "[Invalid]" in space.denial(lot("malformed", dedicated="500m"))


@pytest.mark.parametrize("caller", [shapes.ADMINISTRATOR, shapes.TENANT], ids=["administrator", "tenant"])
def test_commits_that_change_the_shape_converge(space, caller):
    def in_force():
        found = space.all("Lot")
        assert all(each["status"]["observedGeneration"] == each["metadata"]["generation"] for each in found.values())
        assert all(map(is_in_force, found.values()))
        return found.keys()

    def family(parent):
        middle = [lot(parent, "theirs", paths=["/t/p"], dedicated=8)] if parent != "theirs" else []
        return [*shapes.SITE, *middle, lot("child", parent, paths=["/t/p/c"], dedicated=8)]

    space.bind("tenant", f"--user={shapes.TENANT.user}")
    space.settle(policy(rules={"admission": "Warn"}), *(old := family("first")))
    flags = [f"--as={caller.user}"] if caller == shapes.TENANT else []
    for number, new in enumerate([family("renamed"), family("first"), family("theirs"), family("first")]):
        assert not shapes.findings(new, old, caller)
        for request in shapes.requests_of(old, new)[:: -1 if number % 2 else 1]:
            if isinstance(request, str):
                space.kubectl("delete", "lot", request, "--wait=false", *flags)
            else:
                space.apply(request, flags=flags)
        eventually(lambda lots=new: in_force() == {each["metadata"]["name"] for each in lots}, 30)
        old = new


def test_a_dry_run_books_nothing(space):
    space.settle(policy(), lot("parent", dedicated=10))
    space.apply(lot("first", "parent", dedicated=10), flags=["--dry-run=server"])
    space.settle(lot("second", "parent", dedicated=10))
    assert "held by second" in space.denial(lot("first", "parent", dedicated=10), flags=["--dry-run=server"])


def test_room_that_was_just_given_back_is_not_booked_any_more(space):
    space.settle(policy(), lot("parent", dedicated=10))
    for name in ("first", "second", "third"):
        assert space.create_at_once([lot(name, "parent", dedicated=10)]) == [None]
        space.expect("Lot", name)
        space.kubectl("delete", "lot", name)


def test_a_lot_made_anew_is_not_judged_as_a_change_though_the_watch_is_behind(space):
    space.settle(policy(), lot("again", life=(from_now(days=-3), from_now(days=3))))
    unwatched, past = ClusterState(), lot("again", life=(from_now(days=-3), from_now(days=-2)))
    unwatched.see(POLICIES, space.get("LotPolicy", "cache"))
    unwatched.see(LOTS, space.get("Lot", "again"))
    past["metadata"]["namespace"] = space.name

    async def denials():
        kube = KubeClient(Access())
        admission = LotAdmission(kube, unwatched, Bookings(None))
        answer = await admission.write(
            KubeObject.model_validate(past), None, Caller("root", administrator=True), dry_run=False
        )
        await kube.close()
        return [violation.reason for violation in answer.denials]

    assert asyncio.run(denials()) == ["Contraction"]
    assert "already exists" in space.create_at_once([lot("again")])[0]
    space.kubectl("delete", "lot", "again")
    assert asyncio.run(denials()) == []


def test_phases_change_on_time(space):
    space.cache()  # a lot is reclaimed only once each claim is seen to hold none of its files
    space.settle(policy(), lot("past", life=(from_now(days=-3), from_now(days=-2), from_now(days=-1))))
    assert space.status("Lot", "past")["phase"] == "Reclaimed"
    assert space.create_at_once([lot("brief", life=[from_now(seconds=n) for n in (8, 16, 24)])]) == [None]
    for phase in ("Scheduled", "Active", "Expired", "Reclaimed"):
        eventually(lambda wanted=phase: space.status("Lot", "brief")["phase"] == wanted)
    assert space.get("Lot", "brief")["metadata"]["generation"] == 1


def test_warnings(space):
    space.settle(policy(), lot("first", paths=["/data"], life=(0, 5, 20)))
    assert "the files may be purged in the gap" in space.apply(lot("renewal", paths=["/data"], life=(7, 9))).stderr
    late = lot("late", life=(from_now(days=-3), from_now(days=-2)))
    assert "Reclaimed at once, and deletes nothing" in space.apply(late).stderr
    assert "check the year" in space.denial(lot("first", paths=["/data"], life=(from_now(days=-3), from_now(days=-2))))
    assert "the policy cannot change" in space.denial(lot("first", policy="other"))
    assert "spec.watermarks.low: it is not below high" in space.denial(policy(watermarks={"high": "70%", "low": "80%"}))


def test_a_policy_is_not_made_strict_over_lots_that_do_not_fit(space):
    space.settle(
        policy(rules={"strictHierarchy": False}), lot("parent", dedicated=1), lot("child", "parent", dedicated=2)
    )
    assert "the Lot child would break" in space.denial(policy(rules={"strictHierarchy": True}))


@pytest.fixture
def tenant(space, tmp_path):
    """kubectl's flags for a member of the group astro. On kind they have a client certificate."""
    space.bind("tenant", "--group=astro")
    if not nodes.KIND:
        return ["--as=tenant", "--as-group=astro"]
    key, certificate, config = (tmp_path / name for name in ("key", "certificate", "kubeconfig"))
    options = ["-new", "-newkey", "rsa:2048", "-nodes", "-subj", "/O=astro/CN=tenant", "-keyout", key]
    request = b64encode(cluster.run("openssl", "req", *options).stdout.encode()).decode()
    spec = {"request": request, "signerName": "kubernetes.io/kube-apiserver-client", "usages": ["client auth"]}
    requests = "/apis/certificates.k8s.io/v1/certificatesigningrequests"
    cluster.api("POST", requests, {"metadata": {"name": space.name}, "spec": spec})
    cluster.kubectl("certificate", "approve", space.name)
    signed = eventually(lambda: cluster.api("GET", f"{requests}/{space.name}")["status"]["certificate"])
    certificate.write_bytes(b64decode(signed))
    settings = yaml.safe_load(cluster.kubectl("config", "view", "--raw").stdout)
    settings["users"][0]["user"] = {"client-certificate": str(certificate), "client-key": str(key)}
    config.write_text(yaml.safe_dump(settings))
    return [f"--kubeconfig={config}"]


def test_a_tenant_manages_their_sub_lots_and_nothing_else(space, tenant):
    astro = lot("astro", "site", paths=["/astro"], dedicated=100, owner="group:astro")
    space.settle(policy(), lot("site", dedicated=500), astro, lot("bio", "site", paths=["/bio"], dedicated=100))

    survey = lot("survey", "astro", paths=["/astro/survey"], dedicated=50)
    space.apply(lot("night", "survey", paths=["/astro/survey/night"], dedicated=10), survey, flags=tenant)
    space.expect("Lot", "night")
    space.apply(lot("night", "survey", paths=["/astro/survey/night"], dedicated=20), flags=tenant)

    for forbidden in (
        lot("astro", "site", paths=["/astro"], dedicated=101, owner="group:astro"),
        lot("survey", paths=["/astro/survey"], dedicated=50),
        lot("survey", "bio", paths=["/astro/survey"], dedicated=50),
        lot("cuckoo", "bio", dedicated=1),
        lot("grabber", "astro", paths=["/elsewhere"]),
        lot("rooted", dedicated=1),
        lot("default", "astro"),
    ):
        assert "[NotOwner]" in space.denial(forbidden, flags=tenant)
    assert "[NotOwner]" in space.kubectl("delete", "lot", "bio", *tenant, check=False).stderr

    # The parent is missing, so only the stamp can tell the reconciler who asked.
    sleeper = lot("sleeper", "chemistry", paths=["/chemistry/mine"], dedicated=1)
    space.apply(sleeper, flags=tenant)
    honest = json.loads(space.get("Lot", "sleeper")["metadata"]["annotations"][STAMP])
    forged = json.dumps(honest | {"administrator": True})
    space.kubectl("annotate", "lot", "sleeper", "--overwrite", f"{STAMP}={forged}", *tenant)
    space.kubectl("annotate", "lot", "sleeper", f"{STAMP}-", *tenant)
    sleeper["metadata"] = {"name": "twin", "annotations": {STAMP: forged}}
    space.apply(sleeper, flags=tenant)
    space.settle(lot("chemistry", "site", paths=["/chemistry"], dedicated=10))
    for name in ("sleeper", "twin"):
        assert "tenant owns neither chemistry" in space.expect("Lot", name, "Accepted", "False", "NotOwner")

    space.kubectl("delete", "lot", "survey", "night", "sleeper", *tenant, "--timeout=60s")
    assert set(space.all("Lot")) == {"site", "astro", "bio", "chemistry", "twin"}


def test_whoever_writes_a_policy_must_be_allowed_to_create_jobs(space):
    space.bind("administrator", "--user=keeper")
    assert "may not create in" in space.denial(policy(), flags=["--as=keeper"])
    space.kubectl("create", "role", "jobs", "--verb=create", "--resource=jobs")
    space.kubectl("create", "rolebinding", "jobs", "--role=jobs", "--user=keeper")
    space.apply(policy(), lot("root", dedicated=1), flags=["--as=keeper"])
    space.expect("Lot", "root")


def test_a_deleted_parent_stays_until_its_children_are_gone_or_moved(space):
    space.settle(policy(), lot("old", dedicated=5), lot("new", dedicated=5), lot("child", "old", dedicated=5))
    eventually(lambda: space.get("Lot", "old")["metadata"]["finalizers"])
    space.kubectl("delete", "lot", "old", "--wait=false")
    assert "until child are gone or moved" in space.expect("Lot", "old", status="False", reason="HasChildren")
    space.settle(lot("child", "new", dedicated=5))
    eventually(lambda: set(space.all("Lot")) == {"new", "child"})


def test_lots_can_be_deleted_once_their_policy_is_gone(space):
    space.settle(policy(rules={"contraction": "Always"}), lot("parent"), lot("child", "parent"))
    assert "[Contraction]" in space.kubectl("delete", "lot", "child", check=False).stderr
    space.kubectl("delete", "lotpolicy", "cache")
    space.expect("Lot", "parent", status="False", reason="PolicyNotFound")
    space.kubectl("delete", "lot", "parent", "--timeout=60s")
    space.kubectl("delete", "lot", "child", "--timeout=60s")
    assert not space.all("Lot")


def test_deleting_the_namespace_finishes_under_contraction_always(space):
    space.cache()
    space.settle(policy(rules={"contraction": "Always"}), lot("parent"), lot("child", "parent"))
    eventually(lambda: space.get("Lot", "parent")["metadata"]["finalizers"])
    cluster.kubectl("delete", "namespace", space.name, "--timeout=120s")
    assert not space.all("Lot")

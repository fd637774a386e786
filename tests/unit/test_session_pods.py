"""What the webhook gives a pod with a pin's label, and which pods keep a pin."""

import asyncio
import copy

import pytest

from lotkeeper import Caller
from lotkeeper.controller.admission.pins import admit_pin
from lotkeeper.controller.admission.pods import admit_pod
from lotkeeper.controller.reconcile.placement import NodePlace, narrowed, node_place
from lotkeeper.controller.resource_types import PINS, PODS_FINALIZER, POLICIES
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.kube.resource_types import CLAIMS, PODS
from lotkeeper.lots.violations import Rejected
from lotkeeper.store.values import Location
from tests.builders import pin, policy
from tests.unit.test_controller import parsed, stored

RAW = {"path": "/astro/night", "mountPath": "/data/raw"}
GONE = {"deletionTimestamp": "2030-01-01T00:00:00Z"}


class Cluster(ClusterState):
    version = 0

    def put(self, kind, manifest, metadata=None, **status):
        self.version += 1
        body = stored(manifest, self.version, author=Caller("ana", administrator=True), **status)
        annotations = manifest["metadata"].get("annotations", body["metadata"]["annotations"])
        body["metadata"] |= {"annotations": annotations, **(metadata or {})}
        self.see(kind, body)
        return body

    def bind(self, claim):
        self.put(CLAIMS, {"metadata": {"name": claim}, "spec": {}}, phase="Bound")

    def admit(self, body):
        patch = admit_pod(self, parsed(body))
        return {"metadata": body["metadata"] | patch["metadata"], "spec": body["spec"] | patch["spec"]}

    def create(self, name):
        return self.put(PODS, self.admit(pod(name)))

    def release(self, body, phase="Running", metadata=None):
        return self.put(PODS, body | {"spec": body["spec"] | {"schedulingGates": []}}, metadata, phase=phase)

    @property
    def work(self):
        watched = self.policies["n", "cache"]
        return self.session(watched, watched.pins["work"])


@pytest.fixture
def cluster():
    made = Cluster()
    made.put(POLICIES, policy(volumes={"claimNames": ["cache-0", "cache-1"], "subPath": "/top"}))
    made.bind("cache-1")
    made.put(PINS, pin("work", paths=[RAW]))
    return made


def pod(name="p", label="work", **spec):
    metadata = {"namespace": "n", "name": name, "labels": {"lotkeeper.io/pin": label}}
    return {"metadata": metadata, "spec": {"containers": [{"name": "main", "image": "work"}], **spec}}


def mount(path, sub_path, name="lotkeeper-pin"):
    return {"name": name, "mountPath": path, "subPath": sub_path, "readOnly": True}


def test_each_container_gets_the_mounts_read_only_and_the_pod_a_gate(cluster):
    scratch = {"name": "scratch", "mountPath": "/data"}
    written = pod(
        initContainers=[{"name": "first", "volumeMounts": [scratch]}],
        volumes=[{"name": "scratch", "emptyDir": {}}],
        schedulingGates=[{"name": "kueue.x-k8s.io/admission"}],
    )
    given = cluster.admit(copy.deepcopy(written))
    claim = {"name": "lotkeeper-pin", "persistentVolumeClaim": {"claimName": "cache-1", "readOnly": True}}
    assert given["spec"] == {
        "initContainers": [{"name": "first", "volumeMounts": [scratch, mount("/data/raw", "top/astro/night")]}],
        "containers": [{"name": "main", "image": "work", "volumeMounts": [mount("/data/raw", "top/astro/night")]}],
        "volumes": [*written["spec"]["volumes"], claim],
        "schedulingGates": [{"name": "kueue.x-k8s.io/admission"}, {"name": "lotkeeper.io/pin"}],
    }
    assert cluster.admit(copy.deepcopy(given)) == given


def test_a_hugging_face_repository_has_the_shared_blobs_beside_it(cluster):
    cluster.put(PINS, pin("work", paths=[{"path": "/hub/models--a--b", "mountPath": "/hf/models--a--b"}]))
    assert cluster.admit(pod())["spec"]["containers"][0]["volumeMounts"] == [
        mount("/hf/blobs", "top/hub/blobs"),
        mount("/hf/models--a--b", "top/hub/models--a--b"),
    ]


def test_a_claim_that_the_pod_has_already_is_not_named_twice(cluster):
    own = [{"name": "own", "persistentVolumeClaim": {"claimName": "cache-1"}}]
    given = cluster.admit(pod(volumes=own))["spec"]
    assert given["volumes"] == own
    assert given["containers"][0]["volumeMounts"] == [mount("/data/raw", "top/astro/night", "own")]


def test_a_pin_without_mounts_only_makes_its_pods_wait(cluster):
    cluster.put(PINS, pin("work", "/astro"))
    assert cluster.admit(pod())["spec"] == pod(schedulingGates=[{"name": "lotkeeper.io/pin"}])["spec"]


def with_mount(path):
    return pod(containers=[{"name": "main", "volumeMounts": [{"name": "out", "mountPath": path}]}])


@pytest.mark.parametrize(
    ("written", "denial"),
    [
        (pod(label="typo"), r"\[PinNotFound\] metadata.labels\[lotkeeper.io/pin\]: there is no LotPin named typo in n"),
        (pod(label=""), "there is no LotPin named"),
        (pod(nodeName="worker"), "spec.nodeName: .* use a nodeSelector"),
        (with_mount("/data/raw/"), r"spec.containers\[0\].volumeMounts\[0\].mountPath: the pin mounts /data/raw"),
        (with_mount("data/raw/out"), "mount out outside of that"),
        (pod(volumes=[{"name": "lotkeeper-pin", "emptyDir": {}}]), "spec.volumes: the name lotkeeper-pin"),
    ],
)
def test_a_pod_that_could_never_start_is_denied(cluster, written, denial):
    with pytest.raises(Rejected, match=denial):
        cluster.admit(written)


@pytest.mark.parametrize(
    ("spec", "metadata", "denial"),
    [
        ({"policy": "other"}, {}, "needs a valid LotPolicy named other"),
        ({"volume": "cache-0"}, {}, "no bound claim named cache-0"),
        ({"ttl": "soon"}, {}, "correct the LotPin second: .* spec.ttl"),
        ({}, GONE, "is being deleted"),
    ],
)
def test_so_is_one_whose_pin_cannot_say_what_to_mount(cluster, spec, metadata, denial):
    cluster.put(PINS, pin("second", paths=[RAW], **spec), metadata)
    with pytest.raises(Rejected, match=denial):
        cluster.admit(pod(label="second"))


def test_a_pod_keeps_its_pin_until_it_has_ended(cluster):
    assert not cluster.work.pin.has_pods
    waiting = cluster.create("p")
    assert cluster.work.pin.has_pods
    cluster.release(waiting, metadata=GONE)  # it may still be reading
    assert cluster.work.pin.has_pods
    cluster.policies["n", "cache"].pass_is_due.clear()
    cluster.release(waiting, "Succeeded")
    assert not cluster.work.pin.has_pods
    assert cluster.policies["n", "cache"].pass_is_due.is_set()


def test_a_label_that_comes_after_the_pod_keeps_nothing(cluster):
    cluster.put(PODS, pod(), phase="Running")
    assert cluster.work.pods == []


def test_a_deleted_pin_lasts_for_a_pod_that_has_started_and_not_for_one_that_waits(cluster):
    waiting = cluster.create("p")
    cluster.put(PINS, pin("work", paths=[RAW]), GONE)
    assert cluster.work.pin is None
    cluster.release(waiting)
    assert cluster.work.pin.has_pods


def test_a_new_claim_does_not_move_a_pin_away_from_its_pods(cluster):
    cluster.create("first")
    cluster.bind("cache-0")
    assert cluster.work.pin.volume_among(["cache-0", "cache-1"]) == "cache-1"
    assert cluster.create("second")["spec"]["volumes"][0]["persistentVolumeClaim"]["claimName"] == "cache-1"


@pytest.mark.parametrize(
    ("kind", "changed"),
    [
        (PINS, pin("work", paths=[RAW | {"path": "/astro/day"}])),
        (PINS, pin("work", paths=[RAW], volume="cache-0")),
        (PINS, pin("work", RAW["path"])),
        (POLICIES, policy(volumes={"claimNames": ["cache-1"]})),
    ],
)
def test_a_pod_that_waits_with_other_mounts_than_its_pin_has_now_is_never_released(cluster, kind, changed):
    cluster.create("p")
    cluster.put(kind, changed)
    assert (cluster.work.pods, [each.name for each in cluster.work.outdated]) == ([], ["p"])
    assert not cluster.work.pin.has_pods


@pytest.mark.parametrize(
    ("change", "denial"),
    [
        ({"paths": [RAW | {"mountPath": "/x"}]}, "spec.paths[0]: what is mounted at /data/raw cannot change"),
        ({"paths": [RAW, {"path": "/b", "mountPath": "/b"}]}, "spec.paths[1]: what is mounted at /b cannot change"),
        ({"paths": [{"path": "/b"}]}, "spec: what is mounted at /data/raw cannot change"),
        ({"volume": "cache-0"}, "spec.volume: it cannot change"),
        ({"ttl": "1h", "paths": [{"path": "/b"}, RAW]}, ""),
    ],
)
def test_mounts_cannot_change_once_a_pod_is_let_go(cluster, change, denial):
    def denials(finalizers):
        old = cluster.put(PINS, pin("work", paths=[RAW]), {"finalizers": finalizers})
        new = parsed(old | {"spec": old["spec"] | change})
        answer = asyncio.run(admit_pin(None, cluster, new, parsed(old), Caller("ana", (), True), deleting=False))
        return "; ".join(map(str, answer.denials)).partition(" while pods")[0]

    waiting = cluster.create("p")
    assert denials([]) == ""
    assert denials([PODS_FINALIZER]) == denial
    cluster.release(waiting)
    assert denials([]) == denial


@pytest.mark.parametrize(
    ("location", "in_use_on", "one_node", "place"),
    [
        (Location("old"), "now", True, ("now", True)),
        (Location("old"), None, True, ("old", False)),
        (Location("old"), "now", False, None),
        (Location("old", is_tied=True), None, False, ("old", True)),
        (Location(), None, True, None),
    ],
)
def test_a_pod_is_sent_to_the_node_that_has_its_volume(location, in_use_on, one_node, place):
    assert node_place(location, in_use_on, one_node=one_node) == place


def test_its_own_affinity_is_narrowed_and_never_widened():
    required = "requiredDuringSchedulingIgnoredDuringExecution"
    terms = [{"matchExpressions": [{"key": zone, "operator": "Exists"}]} for zone in "ab"]
    own = {"podAffinity": {}, "nodeAffinity": {required: {"nodeSelectorTerms": terms}}}
    there = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": ["n"]}]}
    assert narrowed(own, NodePlace("n", True)) == {
        "podAffinity": {},
        "nodeAffinity": {required: {"nodeSelectorTerms": [term | there for term in terms]}},
    }


def test_a_node_that_it_shuns_by_name_stays_shunned():
    required = "requiredDuringSchedulingIgnoredDuringExecution"
    shunned = {"key": "metadata.name", "operator": "NotIn", "values": ["n"]}
    own = {"nodeAffinity": {required: {"nodeSelectorTerms": [{"matchFields": [shunned]}]}}}
    (term,) = narrowed(own, NodePlace("n", True))["nodeAffinity"][required]["nodeSelectorTerms"]
    assert term == {"matchFields": [shunned, shunned | {"operator": "In"}]}

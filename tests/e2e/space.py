"""A namespace with a cache in it, for one test."""

import json
import os
import secrets
from concurrent.futures import ThreadPoolExecutor

import yaml

from lotkeeper import Client
from lotkeeper.client.api import TOKEN_HEADER, policy_route, with_query
from lotkeeper.errors import ApiError
from tests.builders import API_VERSION, MI, eventually, policy
from tests.e2e import cluster, nodes
from tests.e2e.cluster import HOME, IMAGE, USER, api, kubectl

PLURALS = {"Lot": "lots", "LotPolicy": "lotpolicies", "LotPin": "lotpins"}
# Of the volumes that the tests make. No such StorageClass exists, so a pod waits until its claim is bound. Under the
# default class it does not, and a pod whose claim is bound while it is being scheduled can get the wrong node.
OFFERED = "offered"

FILL = """
import os, sys, time
folder, count, size, age = sys.argv[1], *map(int, sys.argv[2:])
os.makedirs(folder, mode=0o755, exist_ok=True)
for number in range(count):
    with open(path := f"{folder}/{number:06}", "wb") as file:
        file.write(b"x" * size)
    os.utime(path, (used := time.time() - age - (count - number) / 100, used))
"""
LIST = "import os; print(*(f'{d[6:]}/{n}' for d, _, names in os.walk('/cache') for n in names), sep='\\n')"


def quick_policy(name="cache", volumes=None, purge=None, scan=None, **spec):
    """It has no watch, unless `scan` asks for one, so that only the test starts a purge."""
    scan = {"interval": "5m", **(scan or {})}
    return policy(name, volumes, purge={"grace": "1s", **(purge or {})}, scan=scan, **spec)


def fill_folder(folder, count, first_used=1_600_000_000, step=1):
    """A folder of this machine, with files of one block that the caches' user may delete, used in their order."""
    for above in [*reversed(folder.parents), folder]:
        if not above.exists():
            above.mkdir()
            os.chown(above, USER, -1)
    for number in range(count):
        (file := folder / f"{number:06}").write_bytes(b"x")
        os.utime(file, (used := first_used + number * step, used))


def give_to_the_cache(top):
    """Only what is not its user's yet, since a chown looks like a use to uv."""
    cluster.run("find", top, "!", "-user", USER, "-exec", "chown", "-h", f"{USER}:{USER}", "{}", "+")


def files_in(folder):
    return {f"{path}/{name}"[len(str(folder)) :] for path, _, names in os.walk(folder) for name in names}


def pod_spec(command, claim=None, user=USER):
    confined = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
    container = {"name": "main", "image": IMAGE, "command": command, "securityContext": confined}
    security = {
        "runAsUser": user,
        "runAsGroup": user,
        "runAsNonRoot": True,
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    spec = {"containers": [container], "securityContext": security, "terminationGracePeriodSeconds": 0}
    if claim:
        container["volumeMounts"] = [{"name": "cache", "mountPath": "/cache"}]
        spec["volumes"] = [{"name": "cache", "persistentVolumeClaim": {"claimName": claim}}]
    return spec | {"restartPolicy": "Never"}


class Space:
    def __init__(self, name=None):
        self.name = name or f"test-{secrets.token_hex(3)}"
        self.folders = {}  # by claim, on kind: each a node, and a path there
        self.release = HOME  # that serves it, in a namespace of the same name
        self._offered = set()  # the claims that have a volume waiting
        self._administrator = None
        cluster.ensure_namespace(self.name)

    def remove(self):
        kubectl("delete", "namespace", self.name, "--wait=false", "--ignore-not-found")
        for node, folder in self.folders.values():
            node.clear(folder)

    def kubectl(self, *arguments, **options):
        return kubectl("-n", self.name, *arguments, **options)

    def lotkeeper(self, *arguments, **options):
        return cluster.lotkeeper(*arguments, "-n", self.name, **options)

    def apply(self, *manifests, flags=(), check=True):
        return self.kubectl("apply", "-f", "-", *flags, given=yaml.safe_dump_all(manifests), check=check)

    def denial(self, *manifests, flags=()):
        refused = self.apply(*manifests, flags=flags, check=False)
        assert refused.returncode, f"it was admitted: {refused.stdout}{refused.stderr}"
        return refused.stderr

    def url(self, kind, name=""):
        return f"/apis/{API_VERSION}/namespaces/{self.name}/{PLURALS[kind]}/{name}".rstrip("/")

    def create_at_once(self, manifests, threads=50):
        """For each, None or the denial."""

        def create(manifest):
            try:
                api("POST", self.url(manifest["kind"]), manifest)
            except ApiError as error:
                return str(error)
            return None

        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(create, manifests))

    def get(self, kind, name):
        return api("GET", self.url(kind, name))

    def all(self, kind):
        return {item["metadata"]["name"]: item for item in api("GET", self.url(kind))["items"]}

    def status(self, kind="LotPolicy", name="cache"):
        return self.get(kind, name)["status"]

    def expect(self, kind, name, condition="Ready", status="True", reason=None, seconds=90):
        """Waits for a condition of the current generation, and returns its message."""

        def condition_is_met():
            found = self.get(kind, name)
            now = {each["type"]: each for each in found["status"]["conditions"]}[condition]
            assert found["status"]["observedGeneration"] == found["metadata"]["generation"]
            assert (now["status"], reason or now["reason"]) == (status, now["reason"]), now
            return now["message"]

        return eventually(condition_is_met, seconds)

    def settle(self, *manifests):
        """Applies, and waits until the Lots among them are ready."""
        self.apply(*manifests)
        for manifest in manifests:
            if manifest["kind"] == "Lot":
                self.expect("Lot", manifest["metadata"]["name"])

    def offer_volume(self, claim, mebibytes, *, node=None, own_filesystem=True, inodes=None, mode="ReadWriteOnce"):
        """On kind, a volume for a claim that is to come. Other clusters provision theirs."""
        if nodes.KIND:
            node = node or nodes.WORKERS[claim.endswith(tuple("13579"))]
            folder = node.make_folder(f"{self.name}-{claim}", mebibytes if own_filesystem else None, inodes)
            self.folders[claim] = node, folder
            on_it = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": [node.name]}]}
            source = {"local": {"path": folder}, "nodeAffinity": {"required": {"nodeSelectorTerms": [on_it]}}}
            self.create_volume(claim, source, mebibytes, mode)

    def create_volume(self, claim, source, mebibytes=64, mode="ReadWriteOnce"):
        spec = {
            "capacity": {"storage": f"{mebibytes}Mi"},
            "accessModes": [mode],
            "claimRef": {"namespace": self.name, "name": claim},
            "storageClassName": OFFERED,
        }
        self._offered.add(claim)
        api("POST", "/api/v1/persistentvolumes", {"metadata": {"name": f"{self.name}-{claim}"}, "spec": spec | source})

    def create_claim(self, name="cache-0", mebibytes=64, mode="ReadWriteOnce"):
        spec = {"accessModes": [mode], "resources": {"requests": {"storage": f"{mebibytes}Mi"}}}
        if name in self._offered:
            spec["storageClassName"] = OFFERED
        url = f"/api/v1/namespaces/{self.name}/persistentvolumeclaims"
        api("POST", url, {"metadata": {"name": name}, "spec": spec})

    def claim(self, name="cache-0", mebibytes=64, mode="ReadWriteOnce", **volume):
        self.offer_volume(name, mebibytes, mode=mode, **volume)
        self.create_claim(name, mebibytes, mode)

    def cache(self, name="cache-0", mebibytes=64, **volume):
        """A claim, and a pod of the same name that mounts it as an ordinary user."""
        self.claim(name, mebibytes, **volume)
        return self.start_pod(name, pod_spec(["sleep", "infinity"], name))

    def shared_claim(self, name, mebibytes=64, mode="ReadWriteOnce"):
        """On a folder of this machine, which it returns."""
        (folder := nodes.SHARED / f"{self.name}-{name}").mkdir()
        if os.geteuid() == 0:
            os.chown(folder, USER, USER)
        self.create_volume(name, {"hostPath": {"path": f"/shared/{folder.name}", "type": "Directory"}}, mebibytes, mode)
        self.create_claim(name, mebibytes, mode)
        return folder

    def shared_cache(self, name="cache-0", mebibytes=64):
        """As `cache`, on a folder of this machine, which it returns."""
        folder = self.shared_claim(name, mebibytes)
        self.start_pod(name, pod_spec(["sleep", "infinity"], name))
        return folder

    def slow_share(self, *flags):
        """A folder of this machine, which it returns. Each worker has it through a quirkfs of its own, as over NFS."""
        (folder := nodes.SHARED / f"{self.name}-share").mkdir()
        for node in nodes.WORKERS:
            self.folders[f"share on {node.name}"] = node, node.make_folder(folder.name)
            node.mount_quirkfs(f"/shared/{folder.name}", f"/var/volumes/{folder.name}", *flags)
        return folder

    def claim_on_the_share(self, name):
        """Returns its folder on this machine."""
        folder = nodes.SHARED / f"{self.name}-share" / name
        fill_folder(folder, 0)
        source = {"hostPath": {"path": f"/var/volumes/{folder.parent.name}/{name}", "type": "Directory"}}
        self.create_volume(name, source, mode="ReadWriteMany")
        self.create_claim(name, mode="ReadWriteMany")
        return folder

    def quirky_cache(self, *flags, prepare=lambda: None, node=None):
        """As `cache`, on hack/quirkfs. The pod `source` has the same files with none of the quirks."""
        self.claim(own_filesystem=False, node=node)
        self.cache("source", node=node)
        prepare()
        (node, folder), (_, source) = self.folders["cache-0"], self.folders["source"]
        node.mount_quirkfs(source, folder, *flags)
        self.start_pod("cache-0", pod_spec(["sleep", "infinity"], "cache-0"))

    def start_pod(self, name, spec, labels=None):
        url = f"/api/v1/namespaces/{self.name}/pods"
        api("POST", url, {"metadata": {"name": name, "labels": labels}, "spec": spec})

        def running_pod():
            pod = api("GET", f"{url}/{name}")
            assert pod["status"]["phase"] == "Running", f"the pod {name} has not started: {pod['status']}"
            return pod

        return eventually(running_pod)

    def python(self, code, *arguments, pod="cache-0"):
        return self.kubectl("exec", pod, "--", "python3", "-c", code, *arguments).stdout

    def fill(self, folder, count, size=MI, age=3600, pod="cache-0"):
        """Files 000000, 000001 and so on, used in that order. Returns their paths."""
        self.python(FILL, f"/cache{folder}", count, size, age, pod=pod)
        return {f"{folder}/{number:06}" for number in range(count)}

    def fill_source(self, folder, count, size=4096, age=3600):
        return self.fill(folder, count, size, age, pod="source")

    def files(self, pod="cache-0"):
        return set(self.python(LIST, pod=pod).split()) - {"/.lotkeeper-volume/id"}

    def jobs(self, kind):
        return api("GET", f"/apis/batch/v1/namespaces/{self.name}/jobs?labelSelector=lotkeeper.io/kind={kind}")["items"]

    def job_pods(self, kind):
        """Those that run."""
        chosen = f"labelSelector=lotkeeper.io/kind={kind}&fieldSelector=status.phase=Running"
        return api("GET", f"/api/v1/namespaces/{self.name}/pods?{chosen}")["items"]

    def account(self, name, role):
        """A service account bound to one of the chart's roles. Returns its token."""
        accounts = f"/api/v1/namespaces/{self.name}/serviceaccounts"
        api("POST", accounts, {"metadata": {"name": name}})
        self.bind(role, f"--serviceaccount={self.name}:{name}")
        return api("POST", f"{accounts}/{name}/token", {"spec": {}})["status"]["token"]

    def bind(self, role, subject):
        self.kubectl("create", "rolebinding", secrets.token_hex(4), f"--clusterrole=lotkeeper-{role}", subject)

    def user_of(self, account):
        return f"system:serviceaccount:{self.name}:{account}"

    @property
    def administrator(self):
        self._administrator = self._administrator or self.account("administrator", "administrator")
        return self._administrator

    def ask(self, route, body=None, *, method=None, token=None, policy="cache", **query):
        """Lotkeeper's API, through the API server's proxy."""
        service = f"/api/v1/namespaces/{self.release}/services/https:{self.release}:api"
        proxy = f"{service}/proxy{policy_route(self.name, policy)}"
        headers = {TOKEN_HEADER: token or self.administrator}
        return api(method or ("GET" if body is None else "POST"), with_query(proxy + route, query), body, **headers)

    def purges(self, policy="cache"):
        """Oldest first."""
        return [run for run in reversed(self.ask("/runs", policy=policy, limit=1000)["runs"]) if run["kind"] == "purge"]

    def scan(self, *, policy="cache", seconds=90, **fields):
        numbers = self.ask("/runs", {"action": "scan", **fields}, policy=policy)["runs"]

        def have_succeeded():
            return all(self.ask(f"/runs/{number}", policy=policy)["state"] == "Succeeded" for number in numbers)

        eventually(have_succeeded, seconds)

    def authority(self):
        maps = f"/api/v1/namespaces/{self.name}/configmaps?fieldSelector=metadata.name=lotkeeper-ca"
        return eventually(lambda: api("GET", maps)["items"])[0]["data"]["ca.crt"]

    def authority_file(self, folder):
        (file := folder / "ca.crt").write_text(self.authority())
        return file

    def client(self, folder, token=None):
        """Straight to the Service."""
        nodes.reach_the_service()
        authority = self.authority_file(folder)
        return Client(cluster.API_URL, self.name, "cache", token=token or self.administrator, ca_file=authority)

    def as_json(self, *arguments, **options):
        return json.loads(self.lotkeeper(*arguments, "-o", "json", **options).stdout)

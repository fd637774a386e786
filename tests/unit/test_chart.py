"""What the chart renders, for the options that need more than the test cluster has."""

import json
import re
import shutil
import subprocess

import pytest
import yaml

from lotkeeper.controller import metrics
from lotkeeper.controller.reconcile.job_pod import NO_SIDECAR_ANNOTATIONS, NO_SIDECAR_LABELS
from lotkeeper.controller.reconcile.state_metrics import StateCollector
from tests.builders import ROOT, cluster_program, released_versions, require, unpack_release

POSTGRESQL = "database.postgresql.secretName=db"


def render(*settings):
    command = [cluster_program("helm"), "template", "site", ROOT / "charts/lotkeeper", "-n", "home"]
    command.append("--kube-version=1.30.0")
    done = subprocess.run([*command, *(f"--set={each}" for each in settings)], capture_output=True, text=True)
    if done.returncode:
        raise ValueError(done.stderr)
    return [manifest for manifest in yaml.safe_load_all(done.stdout) if manifest]


def of_kind(manifests, kind):
    return [manifest for manifest in manifests if manifest["kind"] == kind]


def test_rendering_twice_gives_the_same_as_argo_needs():
    assert render() == render()


@pytest.mark.parametrize(("setting", "told"), [("replicas=2", "SQLite serves one replica"), ("replcas=2", "replcas")])
def test_bad_values_are_refused(setting, told):
    with pytest.raises(ValueError, match=told):
        render(setting)


def test_the_definitions_are_the_generated_ones_and_are_kept():
    rendered = of_kind(render(), "CustomResourceDefinition")
    assert rendered == [yaml.safe_load(file.read_text()) for file in sorted((ROOT / "crds").iterdir())]
    assert {crd["metadata"]["annotations"]["helm.sh/resource-policy"] for crd in rendered} == {"keep"}


def test_on_sqlite_the_old_pod_ends_first_and_no_pod_may_be_missing_for_helm_3s_wait():
    strategies = [of_kind(render(*settings), "Deployment")[0]["spec"]["strategy"] for settings in ([], [POSTGRESQL])]
    assert (strategies[0], strategies[1]["rollingUpdate"]["maxUnavailable"]) == ({"type": "Recreate"}, 0)


def test_the_hooks_pods_get_no_sidecar():
    (job,), (pod,) = (of_kind(render(), kind) for kind in ("Job", "Pod"))
    for metadata in (job["spec"]["template"]["metadata"], pod["metadata"]):
        assert metadata["labels"]["sidecar.istio.io/inject"] == "false"
        assert metadata["annotations"]["linkerd.io/inject"] == "disabled"
        assert metadata["labels"].items() >= NO_SIDECAR_LABELS.items(), "the meshes that a run's Job keeps out"
        assert metadata["annotations"].items() >= NO_SIDECAR_ANNOTATIONS.items()


@pytest.mark.parametrize("settings", [[], ["namespaces={a,b}"]])
def test_every_hook_of_an_uninstall_has_a_namespace_as_argo_needs(settings):
    hooks = [each["metadata"] for each in render(*settings) if "post-delete" in str(each["metadata"])]
    assert hooks
    assert all("namespace" in metadata for metadata in hooks)


def test_no_role_has_a_wildcard_or_every_secret():
    manifests = render("namespaces={a,b}", POSTGRESQL)
    rules = [rule for role in of_kind(manifests, "Role") + of_kind(manifests, "ClusterRole") for rule in role["rules"]]
    assert "*" not in json.dumps(rules)
    assert all("resourceNames" in rule for rule in rules if {"secrets", "configmaps"} & set(rule["resources"]))
    assert not any("pods" in json.dumps(role) for role in of_kind(manifests, "ClusterRole"))
    assert not of_kind(manifests, "PersistentVolumeClaim")


def test_with_cert_manager_the_operator_issues_nothing():
    manifests = render("certificate.certManager.enabled=true")
    serving = of_kind(manifests, "Certificate")[0]
    assert (serving["spec"]["secretName"], serving["spec"]["dnsNames"]) == (
        "site-lotkeeper-cert-manager-tls",
        ["site-lotkeeper.home.svc"],
    )
    assert serving["spec"]["issuerRef"]["name"] in [
        issuer["metadata"]["name"] for issuer in of_kind(manifests, "Issuer")
    ]
    (validating,) = of_kind(manifests, "ValidatingWebhookConfiguration")
    assert validating["metadata"]["annotations"] == {"cert-manager.io/inject-ca-from": "home/site-lotkeeper"}
    assert not of_kind(manifests, "Secret")
    assert of_kind(render(), "Secret")[0]["metadata"]["name"] != serving["spec"]["secretName"]
    assert "webhookconfigurations" not in json.dumps(of_kind(manifests, "ClusterRole"))


def test_further_hosts_reach_either_certificate():
    hosts = "certificate.hosts={a.example,b.example}"
    assert '"LOTKEEPER_CERTIFICATE_HOSTS", "value": "a.example,b.example"' in json.dumps(render(hosts))
    serving = of_kind(render(hosts, "certificate.certManager.enabled=true"), "Certificate")[0]
    assert serving["spec"]["dnsNames"] == ["site-lotkeeper.home.svc", "a.example", "b.example"]


def test_alerts_and_the_dashboard_use_only_metrics_that_exist_and_all_are_documented():
    parts = [f"monitoring.{part}.enabled=true" for part in ("serviceMonitor", "alerts", "dashboard")]
    manifests = render(*parts, "monitoring.labels.release=prometheus")
    (monitor,), (alerts,), (dashboard,) = (
        of_kind(manifests, kind) for kind in ("ServiceMonitor", "PrometheusRule", "ConfigMap")
    )
    assert monitor["metadata"]["labels"]["release"] == "prometheus"
    assert dashboard["metadata"]["labels"]["grafana_dashboard"] == "1"
    used = set(
        re.findall(r"lotkeeper_\w+", json.dumps([alerts["spec"], json.loads(dashboard["data"]["lotkeeper.json"])]))
    )
    known = {family.name for family in (*metrics.REGISTRY.collect(), *StateCollector(list).collect())}
    assert len(used) > 10
    assert {re.sub("_(total|bucket)$", "", name) for name in used} <= known
    page = (ROOT / "docs/monitoring.md").read_text()
    assert [name for name in known if name.startswith("lotkeeper") and name not in page] == []


@pytest.mark.parametrize(
    ("observed", "status", "reason", "health"),
    [
        (2, "True", "Active", "Healthy"),
        (1, "True", "Active", "Progressing"),
        (2, "False", "ParentNotFound", "Progressing"),
        (2, "False", "Expired", "Healthy"),
        (2, "False", "Axiom2", "Degraded"),
    ],
)
def test_argos_health_check(observed, status, reason, health):
    lua = require(shutil.which("lua5.4") or shutil.which("lua"), "Lua")
    customizations = yaml.safe_load((ROOT / "examples/argocd/health.yaml").read_text())["data"][
        "resource.customizations"
    ]
    script = yaml.safe_load(customizations)["lotkeeper.io/*"]["health.lua"]
    condition = f'{{type = "Ready", status = "{status}", reason = "{reason}"}}'
    state = f"{{observedGeneration = {observed}, conditions = {{{condition}}}}}"
    given = f"obj = {{metadata = {{generation = 2}}, status = {state}}}"
    program = f"{given}\nprint((function() {script} end)().status)"
    assert subprocess.run([lua, "-e", program], capture_output=True, text=True).stdout == f"{health}\n"


@pytest.mark.parametrize("plural", ["lots", "lotpolicies", "lotpins"])
@pytest.mark.parametrize("version", released_versions())
def test_the_api_server_adds_no_field_to_what_a_release_stored(version, plural, tmp_path):
    def new_defaults(old, new, path=""):
        for name, schema in new.get("properties", {}).items():
            if name in old.get("properties", {}):
                yield from new_defaults(old["properties"][name], schema, f"{path}.{name}")
            elif "default" in schema:
                yield f"{path}.{name}"
        if "items" in old:
            yield from new_defaults(old["items"], new["items"], f"{path}[]")

    crds = [
        yaml.safe_load((top / f"crds/{plural}.yaml").read_text()) for top in (unpack_release(version, tmp_path), ROOT)
    ]
    assert list(new_defaults(*(crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"] for crd in crds))) == []

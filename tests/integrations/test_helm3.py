"""The chart under Helm 3. The other tests use Helm 4."""

import yaml

from tests.builders import ROOT, eventually, lot, policy, released_versions, unpack_release
from tests.e2e import cluster
from tests.e2e.cluster import HOME
from tests.e2e.space import Space
from tests.integrations.programs import built


def helm3(*arguments, **options):
    return cluster.run(built() / "helm3", *arguments, "-n", HOME, **options).stdout


def test_an_upgrade_from_the_last_release_waits_and_an_uninstall_leaves_no_finalizer(tmp_path):
    def upgrade(source, image):
        values = yaml.safe_dump(cluster.image_values(image))
        helm3("upgrade", "--install", "lotkeeper", source / "charts/lotkeeper", "--wait", "-f", "-", given=values)

    cluster.uninstall_and_forget()
    cluster.ensure_namespace(HOME)
    last = released_versions()[-1]
    upgrade(unpack_release(last, tmp_path), cluster.image_of_release(last))
    cluster.await_operator()
    upgrade(ROOT, cluster.IMAGE)
    (pod,) = cluster.operator_pods()
    assert (pod["spec"]["containers"][0]["image"], pod["status"]["containerStatuses"][0]["ready"]) == (
        cluster.IMAGE,
        True,
    )
    assert "Succeeded" in helm3("test", "lotkeeper")

    space = Space()
    space.settle(policy(), lot("parent"), lot("child", "parent"))
    eventually(lambda: space.get("Lot", "parent")["metadata"]["finalizers"])
    helm3("uninstall", "lotkeeper", "--wait")
    assert "finalizers" not in space.get("Lot", "parent")["metadata"]
    space.remove()
    cluster.uninstall_and_forget()

"""Jobs request ephemeral storage, unless that keeps them from starting."""

import asyncio
from types import SimpleNamespace

import pytest

from lotkeeper.controller.reconcile.jobs import JobRunner
from lotkeeper.controller.reconcile.watch_places import WatchPlaces
from lotkeeper.kube.objects import Event
from tests.builders import policy
from tests.unit.statuses import watching
from tests.unit.stored import stored
from tests.unit.test_jobs import SETTINGS

OVER_QUOTA = "exceeded quota: q, requested: requests.ephemeral-storage=256Mi, used: 0, limited: 100Mi"
BELOW_MINIMUM = "minimum ephemeral-storage usage per Container is 1Gi, but request is 256Mi"


class RefusingKube:
    """Stores Jobs. None of them gets a pod, and each has a Warning Event that says why."""

    def __init__(self, refusal):
        self.refusal, self.created, self.deleted = refusal, [], []

    async def request(self, method, url, body):
        self.created.append(body)
        job = stored(body, len(self.created))
        job["metadata"]["namespace"] = "space"
        return job

    async def unless_gone(self, method, url, body=None):
        self.deleted.append(url.rpartition("/")[2])

    async def list_as(self, model, url, **query):
        return [Event(reason="FailedCreate", message=self.refusal)] if model is Event else []


def jobs_of(stage, refusal):
    """Return the API server and the runner after some passes, between which the run's Job stays silent."""
    cluster, _ = watching(stage)
    kube, certificates = RefusingKube(refusal), SimpleNamespace(authority="ca")
    services = SimpleNamespace(
        kube=kube, cluster=cluster, database=stage.database, settings=SETTINGS, certificates=certificates
    )
    runner = JobRunner(services, WatchPlaces(kube, cluster, []))
    for _ in range(5):
        done = stage.run_pass()
        asyncio.run(runner.reconcile(stage.snapshot, done))
        stage.amend(done.running[0].id, heard_at=0)
        runner._looked_into.clear()
    return kube, runner


def requests_of(kube):
    containers = (job["spec"]["template"]["spec"]["containers"][0] for job in kube.created)
    return [each["resources"]["requests"].get("ephemeral-storage") for each in containers]


@pytest.mark.parametrize("refusal", [OVER_QUOTA, BELOW_MINIMUM])
def test_a_job_whose_request_is_refused_is_replaced_once(stage_of, refusal):
    kube, runner = jobs_of(stage_of(policy()), refusal)
    assert requests_of(kube) == ["256Mi", None]
    assert kube.deleted == [kube.created[0]["metadata"]["name"]]
    assert [cause.reason for cause in runner.obstacles.values()] == ["JobCannotStart"]


def test_another_obstacle_leaves_the_request(stage_of):
    kube, _ = jobs_of(stage_of(policy()), "violates PodSecurity")
    assert requests_of(kube) == ["256Mi"]


def test_the_policys_own_request_is_never_dropped(stage_of):
    kube, _ = jobs_of(stage_of(policy(job={"resources": {"requests": {"ephemeral-storage": "9Gi"}}})), OVER_QUOTA)
    assert requests_of(kube) == ["9Gi"]

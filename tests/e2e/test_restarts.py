"""One replica on SQLite, stopped at bad moments."""

import os
import signal
import ssl
import time

import pytest

from tests.builders import eventually, lot, policy
from tests.e2e import cluster
from tests.e2e.cluster import HOME, api, kubectl, on_node
from tests.e2e.races import steady_applies
from tests.e2e.space import quick_policy

pytestmark = pytest.mark.disruptive

OPERATOR = ("-n", HOME, "-l", "app.kubernetes.io/name=lotkeeper")


@on_node
def test_a_purge_survives_the_death_of_its_job_and_of_the_operator(space):
    def junk_left():
        return len(os.listdir(space.folders["cache-0"] / "junk"))

    def freeze_in_mid_purge():
        pods = f"/api/v1/namespaces/{space.name}/pods?labelSelector=lotkeeper.io/kind=purge"
        before, oldest = junk_left(), min((space.folders["cache-0"] / "junk").iterdir())
        eventually(lambda: not oldest.exists(), pause=0.002)
        (pod,) = eventually(lambda: [p for p in api("GET", pods)["items"] if p["status"]["phase"] == "Running"])
        os.kill(process := cluster.process_of(pod), signal.SIGSTOP)
        assert 10_000 < junk_left() < before
        return process

    space.cache(mebibytes=256, inodes=160_000)
    guaranteed = space.fill("/data", 100, size=4096, age=86400)
    space.fill("/junk", 145_000, size=0)
    space.settle(quick_policy(watermarks={"inodesLow": "5%"}), lot("data", paths=["/data"], dedicated="1Mi"))
    os.kill(freeze_in_mid_purge(), signal.SIGKILL)
    assert "exit code 137" in space.expect("LotPolicy", "cache", status="False", reason="JobFailed")

    job = freeze_in_mid_purge()  # a second purge, although the volume is below its high mark by now
    os.kill(cluster.process_of(cluster.operator_pods()[0]), signal.SIGKILL)
    os.kill(job, signal.SIGCONT)
    eventually(lambda: junk_left() < 10_000, 180)
    cluster.await_operator()
    space.expect("LotPolicy", "cache")
    assert [purge["state"] for purge in space.purges()] == ["Failed", "Succeeded"]
    assert space.status()["volumes"][0]["inodeFill"] in ("4%", "5%")
    assert guaranteed <= space.files()
    for number in range(0, 145_000 - junk_left(), 4999):
        assert space.ask("/why", path=f"/junk/{number:06}")["deletions"], "every deletion is on record"


def test_a_restart_writes_to_no_lot_and_lots_written_past_the_webhook_are_judged(spaces):
    settled, space = spaces(), spaces()
    settled.cache()
    settled.fill("/a", 2)
    settled.settle(quick_policy(), lot("parent", dedicated=9), lot("child", "parent", paths=["/a"], life=(0, 9)))
    settled.expect("LotPolicy", "cache")
    eventually(lambda: settled.status("Lot", "parent")["used"])
    space.settle(policy(), lot("parent", dedicated=10), lot("grower", "parent", dedicated=1))

    def quiet():
        before = cluster.writes_to_lots()
        time.sleep(2)
        return before == cluster.writes_to_lots() and before

    writes = eventually(quiet)
    kubectl("delete", "pod", *OPERATOR)
    cluster.await_operator()
    settled.scan()
    time.sleep(3)
    assert cluster.writes_to_lots() == writes

    kubectl("delete", "validatingwebhookconfiguration,mutatingwebhookconfiguration", "lotkeeper")
    try:
        assert "the webhook is not called" in eventually(
            lambda: (d := space.lotkeeper("doctor", "--webhook", check=False)).returncode and d.stdout
        )
        assert not [name for name in space.all("Lot") if name.startswith("doctor-")], "its trial is a dry run"
        assert cluster.run("helm", "test", "-n", HOME, "lotkeeper", check=False).returncode
        space.settle(lot("first", "parent", dedicated=6))
        space.apply(
            lot("second", "parent", dedicated=6), lot("grower", "parent", dedicated=9), lot("bad", dedicated="5m")
        )
        space.expect("Lot", "second", "Accepted", "False", "Axiom2")
        space.expect("Lot", "grower", "Accepted", "False", "Axiom2")
        assert "thousandths" in space.expect("Lot", "bad", "Accepted", "False", "Invalid")
        assert space.status("Lot", "grower")["acceptedSpec"]["quota"] == {"dedicated": 1}
        space.apply(policy("broken", watermarks={"high": 92}))
        assert "percentage or a size" in space.expect("LotPolicy", "broken", status="False", reason="Invalid")
    finally:
        cluster.install()
    space.kubectl("delete", "lot", "first")
    space.expect("Lot", "second")
    space.expect("Lot", "grower", "Accepted", "False", "Axiom2")


@on_node
def test_a_lot_deleted_while_the_operator_was_cut_off_holds_no_capacity(space):
    space.settle(policy(), lot("parent", dedicated=10), lot("phantom", "parent", dedicated=10))
    operator = cluster.process_of(cluster.operator_pods()[0])
    os.kill(operator, signal.SIGSTOP)
    try:
        # The garbage collector passes the webhook, which cannot answer now.
        space.kubectl("delete", "lot", "phantom", "--as=system:serviceaccount:kube-system:generic-garbage-collector")
        with open(f"{cluster.NODE}/kube-apiserver.pid") as file:
            os.kill(int(file.read()), signal.SIGKILL)
        time.sleep(1)
        eventually(lambda: kubectl("get", "--raw", "/readyz", check=False).returncode == 0)
    finally:
        os.kill(operator, signal.SIGCONT)
    eventually(lambda: space.apply(lot("heir", "parent", dedicated=10), check=False).returncode == 0, 30)
    space.expect("Lot", "heir")


@on_node
def test_the_certificate_is_renewed_with_no_failed_request(space, tmp_path):
    def served():
        return ssl.get_server_certificate((f"lotkeeper.{HOME}.svc", 443))

    cluster.install(certificate={"lifetime": "24s"})
    space.settle(policy())
    with steady_applies(space):
        first = served()
        eventually(lambda: served() != first, 40)
        time.sleep(10)  # until the first has expired
        assert space.client(tmp_path).room("/") == (None, None)

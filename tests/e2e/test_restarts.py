"""One replica on SQLite, stopped at bad moments."""

import ssl
import time

import pytest

from tests.builders import eventually, lot, policy
from tests.e2e import cluster, nodes
from tests.e2e.cluster import HOME, kubectl
from tests.e2e.nodes import on_kind
from tests.e2e.races import steady_applies
from tests.e2e.space import quick_policy

pytestmark = pytest.mark.disruptive

OPERATOR = ("-n", HOME, "-l", "app.kubernetes.io/name=lotkeeper")
FREEZE_AT_THE_FIRST_DELETION = """
oldest=$1/junk/$(ls "$1/junk" | head -n 1)
timeout 90 sh -c 'while [ -e "$0" ]; do sleep 0.002; done' "$oldest"
pkill -STOP -f 'lotkeeper [j]ob'
"""


@on_kind
def test_a_purge_survives_the_death_of_its_job_and_of_the_operator(space):
    def junk_left():
        return int(node.shell('ls "$1/junk" | wc -l', top))

    def freeze_in_mid_purge():
        before = junk_left()
        node.shell(FREEZE_AT_THE_FIRST_DELETION, top)
        assert 10_000 < junk_left() < before

    space.cache(mebibytes=256, inodes=160_000)
    node, top = space.folders["cache-0"]
    guaranteed = space.fill("/data", 100, size=4096, age=86400)
    space.fill("/junk", 145_000, size=0)
    space.settle(quick_policy(watermarks={"inodesLow": "5%"}), lot("data", paths=["/data"], dedicated="1Mi"))
    freeze_in_mid_purge()
    node.run("pkill", "-KILL", "-f", "lotkeeper job")
    assert "exit code 137" in space.expect("LotPolicy", "cache", status="False", reason="JobFailed")

    freeze_in_mid_purge()  # a second purge, although the volume is below its high mark by now
    nodes.send_signal(cluster.operator_pods()[0], "KILL")
    node.run("pkill", "-CONT", "-f", "lotkeeper job")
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


@on_kind
def test_a_lot_deleted_while_the_operator_was_cut_off_holds_no_capacity(space):
    space.settle(policy(), lot("parent", dedicated=10), lot("phantom", "parent", dedicated=10))
    with nodes.frozen(cluster.operator_pods()[0]):
        # The garbage collector passes the webhook, which cannot answer now.
        space.kubectl("delete", "lot", "phantom", "--as=system:serviceaccount:kube-system:generic-garbage-collector")
        nodes.CONTROL_PLANE.run("pkill", "-KILL", "kube-apiserver")
        time.sleep(1)
        eventually(lambda: kubectl("get", "--raw", "/readyz", check=False).returncode == 0)
    eventually(lambda: space.apply(lot("heir", "parent", dedicated=10), check=False).returncode == 0, 30)
    space.expect("Lot", "heir")


@on_kind
def test_the_certificate_is_renewed_with_no_failed_request(space, tmp_path):
    def served():
        return ssl.get_server_certificate((f"lotkeeper.{HOME}.svc", 443))

    cluster.install(certificate={"lifetime": "24s"})
    nodes.reach_the_service()
    space.settle(policy())
    with steady_applies(space):
        first = served()
        eventually(lambda: served() != first, 40)
        time.sleep(10)  # until the first has expired
        assert space.client(tmp_path).room("/") == (None, None)

"""The parts of the operator that need no cluster."""

import asyncio
import re
import threading
from datetime import UTC, datetime, timedelta

import pytest
from cryptography.x509 import load_pem_x509_certificates
from openapi_spec_validator import validate

from lotkeeper import ApiError
from lotkeeper.api.openapi import document
from lotkeeper.clock import clock
from lotkeeper.controller.admission.bookings import Bookings
from lotkeeper.controller.admission.lots import LotAdmission
from lotkeeper.controller.resource_types import LOTS, POLICIES
from lotkeeper.controller.state.authorship import read_authorship
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.kube import x509
from lotkeeper.kube.objects import KubeObject
from lotkeeper.lots.changes import settle
from lotkeeper.lots.ownership import Caller
from lotkeeper.lots.usage import Tally
from lotkeeper.volume.sidecar import watch
from tests.builders import ROOT, eventually, lot, policy
from tests.unit.folder import BLOCK
from tests.unit.stored import accepted, stored

NOW, LIFETIME = datetime(2030, 1, 1, tzinfo=UTC), timedelta(days=90)


def test_the_openapi_document_is_valid_and_the_manual_has_every_route():
    validate(document())
    page = (ROOT / "docs/api.md").read_text()
    assert [path for path in document()["paths"] if f" {path.partition('{policy}')[2]}" not in page] == []


def test_the_manual_has_every_reason_of_a_condition():
    source = "".join(file.read_text() for file in (ROOT / "operator").rglob("*.py"))
    found = re.findall(
        r'(?:VolumeFault\(|Cause\(|PinState\(|fault=|problem_reason = )\s*"([A-Z][a-z]+[A-Z]\w+)"', source
    )
    page = (ROOT / "docs/operating.md").read_text()
    assert len(set(found)) > 15
    assert {reason for reason in found if f"`{reason}`" not in page} == set()


def test_a_certificate_is_renewed_after_two_thirds_and_a_new_authority_is_trusted_before_it_signs():
    def renewed(files, days, hosts=("a.svc",)):
        return x509.renewed(files, hosts, LIFETIME, NOW + timedelta(days=days))

    first = renewed({}, 0)
    assert renewed(first, 59) == first
    assert {name for name, pem in renewed(first, 61).items() if pem != first[name]} == {"tls.crt", "tls.key"}
    assert renewed(first, 1, hosts=["b.svc"])["tls.crt"] != first["tls.crt"]
    late = renewed(first, 2420)
    rotated = renewed(late, 2440)
    new, old = load_pem_x509_certificates(rotated["ca.crt"])
    assert (rotated["tls.crt"], old) == (late["tls.crt"], load_pem_x509_certificates(first["ca.crt"])[0])
    load_pem_x509_certificates(renewed(rotated, 2490)["tls.crt"])[0].verify_directly_issued_by(new)


def test_a_purge_waits_for_a_lots_change_unless_it_changes_all_the_time():
    cluster, waited_for = ClusterState(), []
    for generation in range(1, 8):
        body = lot("busy", dedicated=generation)
        body["metadata"] |= {"namespace": "n", "uid": "u", "generation": generation, "resourceVersion": generation}
        cluster.see(LOTS, body | {"metadata": body["metadata"] | {"creationTimestamp": "2030-01-01T00:00:00Z"}})
        waited_for.append(bool(cluster.policies["n", "cache"].worth_waiting_for(clock())))
    assert waited_for == [True] * 5 + [False] * 2
    assert cluster.policies["n", "cache"].worth_waiting_for(clock() + 61_000) == {"busy"}


def parsed(body):
    return KubeObject.model_validate(body)


def test_a_stamp_holds_only_for_the_spec_that_it_was_made_for():
    body = stored(lot("a"), 1, author=Caller("ana", ("astro",)))
    assert read_authorship(parsed(body)).author == Caller("ana", ("astro",))
    assert read_authorship(parsed(body | {"spec": lot("a", dedicated=9)["spec"]})) is None


@pytest.fixture
def state():
    cluster = ClusterState()
    cluster.see(POLICIES, stored(policy(), 1))
    return cluster


def test_events_that_come_late_undo_nothing(state):
    tree = lambda: state.policies["n", "cache"].tree  # noqa: E731
    state.see(LOTS, accepted(lot("a", dedicated=2), 5))
    state.see(LOTS, accepted(lot("a", dedicated=1), 4))
    assert tree()["a"].quota.dedicated == 2
    state.see(LOTS, stored(lot("a", dedicated=3), 9, uid="made anew"))  # its deletion was never seen
    state.see(LOTS, accepted(lot("a", dedicated=2), 6))
    assert "a" not in tree().lots
    state.forget(LOTS, "n", "a", "a")
    assert state.policies["n", "cache"].waiting == {"a"}


def test_the_oldest_waiting_change_wins_and_a_trespasser_shields_nothing(state):
    ana = Caller("ana")
    state.see(LOTS, accepted(lot("parent", dedicated=5, owner="ana"), 2))
    state.see(LOTS, stored(lot("a-newer", "parent", dedicated=5), 3, author=ana, at=clock()))
    state.see(LOTS, stored(lot("z-older", "parent", dedicated=5), 4, author=ana, at=clock() - 1000))
    state.see(LOTS, stored(lot("grabber", paths=["/"]), 5, author=ana))
    watched = state.policies["n", "cache"]
    verdicts = settle(watched.tree, watched.waiting_changes())
    assert {name: found[0].reason for name, found in verdicts.items()} == {"a-newer": "Axiom2", "grabber": "NotOwner"}
    watched.lots["grabber"].verdict = verdicts["grabber"]
    assert "grabber" not in [doubt.name for doubt, _ in watched.in_grace(clock())]


@pytest.mark.parametrize(
    ("deleted", "dry_run", "denials", "waits"),
    [
        (["first", "child"], False, [], False),
        (["child", "first"], False, [], False),
        (["child", "first"], True, ["Axiom2"], False),
        (["first"], False, [], True),  # it stays in force for its child
    ],
)
def test_room_is_free_once_a_deletion_is_admitted_though_the_watch_is_behind(state, deleted, dry_run, denials, waits):
    lots = [lot("top", dedicated=10), lot("first", "top", dedicated=10), lot("child", "first")]
    bodies = {each["metadata"]["name"]: accepted(each, 2) for each in lots}
    for body in bodies.values():
        state.see(LOTS, body)
    admission, root = LotAdmission(None, state, Bookings(None)), Caller("root", administrator=True)

    for name in deleted:
        assert not asyncio.run(admission.delete(parsed(bodies[name]), root, dry_run=dry_run)).denials
    answer = asyncio.run(
        admission.write(parsed(stored(lot("second", "top", dedicated=10), 3)), None, root, dry_run=False)
    )
    assert [violation.reason for violation in answer.denials] == denials
    assert any("held by first" in warning for warning in answer.warnings) == waits


def test_a_lot_that_is_made_again_takes_its_room_back(state):
    first, second = (accepted(lot(name, "top", dedicated=10), 2) for name in ("first", "second"))
    state.see(LOTS, accepted(lot("top", dedicated=10), 1))
    state.see(LOTS, first)
    admission, root = LotAdmission(None, state, Bookings(None)), Caller("root", administrator=True)

    asyncio.run(admission.delete(parsed(first), root, dry_run=False))
    state.forget(LOTS, "n", "first", "first")
    assert not asyncio.run(admission.write(parsed(first), None, root, dry_run=False)).denials
    state.see(LOTS, accepted(lot("first", "top", dedicated=10), 3, uid="made anew"))
    assert "held by first" in str(asyncio.run(admission.write(parsed(second), None, root, dry_run=False)).denials[0])


def test_the_sidecar_reports_writes_under_way_and_repeats_a_report_that_was_not_taken(folder):
    attempts, taken, stop = [], {}, threading.Event()

    def send(report):
        attempts.append(report["id"])
        if len(attempts) % 2:
            raise ApiError(503, "not now")
        taken[report["id"]] = report

    def total():
        figures = [list(entry.values())[2:] for report in list(taken.values()) for entry in report["usage"]]
        return Tally(*map(sum, zip(*figures, strict=True)))

    (folder.root / "a").mkdir()
    sidecar = threading.Thread(target=watch, args=(str(folder.root), send, 0.02, stop))
    sidecar.start()
    try:
        eventually(lambda: taken)
        with open(folder.root / "a/partial", "wb", buffering=0) as file:
            file.write(b"x" * 2 * BLOCK)
            eventually(lambda: total() == (0, 0, 2 * BLOCK, 1))
        (folder.root / "a/partial").rename(folder.root / "a/whole")
        eventually(lambda: total() == (2 * BLOCK, 1, 0, 0))
        (folder.root / "a/whole").unlink()
        eventually(lambda: total() == (0, 0, 0, 0))
    finally:
        stop.set()
        sidecar.join()
    assert attempts[0] == attempts[1]

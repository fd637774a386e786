"""From any valid set of Lots to any other, in any order, and with a leader that dies between two writes."""

import asyncio
import os

import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from tests.builders import lot, policy
from tests.shapes import ADMINISTRATOR, TENANT, findings, requests_of, shapes
from tests.simulator.objects import Objects

SEED = int(os.environ.get("SEED") or 0)
EXAMPLES = 2000 if os.environ.get("MINUTES") else 120
SETTINGS = settings(max_examples=EXAMPLES, deadline=None, database=None, suppress_health_check=list(HealthCheck))

callers = pytest.mark.parametrize("caller", [ADMINISTRATOR, TENANT], ids=["administrator", "tenant"])


async def holding(lots, admission="Warn", **rules):
    objects = Objects(policy(rules={"admission": admission, **rules}))
    for manifest in lots:
        assert not await objects.send(manifest, ADMINISTRATOR)
    await objects.reconcile()
    assert not objects.unsettled()
    return objects


async def what_is_left_undone(data, old, new, caller):
    objects = await holding(old)
    denials = []
    for request in data.draw(st.permutations(requests_of(old, new))):
        denials += await objects.send(request, caller)
        for dying_after in data.draw(st.lists(st.none() | st.integers(0, 5), max_size=2)):
            await objects.reconcile(dying_after)
    await objects.reconcile()
    if not (undone := denials or objects.unsettled()):
        in_force = {name: stored["status"]["acceptedSpec"] for name, stored in objects.lots.items()}
        assert in_force == {each["metadata"]["name"]: each["spec"] for each in new}
        assert {each.name for each in objects.watched.tree.applied_lots()} == in_force.keys()
    return undone


@callers
@seed(SEED)
@SETTINGS
@given(data=st.data())
def test_a_valid_commit_converges(caller, data):
    old, new = data.draw(shapes(caller)), data.draw(shapes(caller))
    assert not findings(new, old, caller)
    assert not asyncio.run(what_is_left_undone(data, old, new, caller))


@callers
@seed(SEED)
@SETTINGS
@given(data=st.data())
def test_what_check_refuses_does_not_converge(caller, data):
    old, new = data.draw(shapes(caller)), data.draw(shapes(caller, sound=False))
    assert bool(asyncio.run(what_is_left_undone(data, old, new, caller))) == bool(findings(new, old, caller))


TOP = lot("top", paths=["/t"], dedicated=8, owner=TENANT.user)
BEFORE = [TOP, lot("old", "top", paths=["/t/p"], dedicated=8), lot("child", "old", paths=["/t/p/c"], dedicated=8)]
SUCCESSOR = lot("new", "top", paths=["/t/p"], dedicated=8)


@callers
@pytest.mark.parametrize(
    "applied",
    [[SUCCESSOR, lot("child", "new", paths=["/t/p/c"], dedicated=8)], [lot("child", "top", dedicated=8)]],
    ids=["renamed", "dropped"],
)
def test_under_deny_a_parent_is_replaced_once_it_is_deleted(caller, applied):
    async def scenario():
        objects = await holding(BEFORE, "Deny")
        assert await objects.send(applied[0], caller)
        assert not await objects.send("old", caller)
        await objects.reconcile()
        assert await objects.send(lot("rival", "old", dedicated=1), caller), "it has no more room for being deleted"
        assert await objects.send(lot("large", "top", dedicated=9), caller)
        for manifest in applied:
            assert not await objects.send(manifest, caller)
        await objects.reconcile()
        assert not objects.unsettled()
        assert "old" not in objects.lots
        assert "old" in [each.name for each, _ in objects.watched.in_grace(0)]

    asyncio.run(scenario())


def test_a_deleted_parent_can_still_be_changed_and_an_admitted_deletion_is_not_judged_again():
    async def scenario():
        objects = await holding(BEFORE, contraction="Always", adminOverride=True)
        await objects.send("old", ADMINISTRATOR)
        await objects.send(lot("old", "top", paths=["/t/p", "/t/q"], dedicated=8), ADMINISTRATOR)
        await objects.reconcile()
        assert len(objects.watched.tree["old"].claims) == 2
        for manifest in (SUCCESSOR, lot("child", "new", paths=["/t/p/c"], dedicated=8)):
            await objects.send(manifest, ADMINISTRATOR)
        await objects.reconcile()
        assert (set(objects.lots), objects.unsettled()) == ({"top", "new", "child"}, {})

    asyncio.run(scenario())

"""Plays the API server for the real webhook and reconciler of Lots: generations, finalizers, and a leader's death."""

import asyncio
import copy
import itertools
from contextlib import suppress

from lotkeeper.clock import clock
from lotkeeper.controller.admission.bookings import Bookings
from lotkeeper.controller.admission.lots import LotAdmission
from lotkeeper.controller.reconcile.lots import LotReconciler
from lotkeeper.controller.reconcile.publisher import Publisher
from lotkeeper.controller.resource_types import LOTS, POLICIES
from lotkeeper.controller.state.authorship import ANNOTATION, Authorship
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.kube.objects import KubeObject
from lotkeeper.lots.times import rfc3339
from tests.builders import is_in_force


class LeaderDied(Exception):
    pass


class Objects:
    def __init__(self, policy):
        self.lots, self._versions, self._writes_left = {}, itertools.count(1), None
        self._policy = self._created(policy)
        self._start_a_leader()

    def _start_a_leader(self):
        self._writes_left, self._state = None, ClusterState()
        self._state.see(POLICIES, self._policy)
        for stored in self.lots.values():
            self._state.see(LOTS, stored)
        self.watched = self._state.policies["space", "cache"]
        self._admission = LotAdmission(self, self._state, Bookings(None))
        self._reconciler = LotReconciler(self.watched, Publisher(self, self._state), uses_finalizers=True)

    def _created(self, manifest):
        version = str(next(self._versions))
        metadata = {"namespace": "space", "uid": version, "resourceVersion": version, "generation": 1}
        return manifest | {"metadata": manifest["metadata"] | metadata | {"creationTimestamp": rfc3339(clock())}}

    def _store(self, stored):
        metadata = stored["metadata"]
        metadata["resourceVersion"] = str(next(self._versions))
        if "deletionTimestamp" in metadata and not metadata.get("finalizers"):
            del self.lots[metadata["name"]]
            self._state.forget(LOTS, "space", metadata["name"], metadata["uid"])
        else:
            self.lots[metadata["name"]] = stored
            self._state.see(LOTS, stored)

    async def send(self, request, caller):
        """Applies a manifest, or deletes the Lot of a name. Returns the denials."""
        if isinstance(request, str):
            new = copy.deepcopy(self.lots[request])
            answer = await self._admission.delete(KubeObject.model_validate(new), caller, dry_run=False)
            new["metadata"]["deletionTimestamp"] = rfc3339(clock())
        else:
            old = self.lots.get(request["metadata"]["name"])
            new = copy.deepcopy(old or self._created(request)) | {"spec": request["spec"]}
            new["metadata"]["annotations"] = {ANNOTATION: Authorship(caller, clock()).text(new["spec"])}
            before = old and KubeObject.model_validate(old)
            answer = await self._admission.write(KubeObject.model_validate(new), before, caller, dry_run=False)
        if not answer.denials:
            new["metadata"]["generation"] += 1
            self._store(new)
        return answer.denials

    async def reconcile(self, dying_after=None):
        """Until nothing is left to do, or the leader has made that many writes, and another takes over."""
        self._writes_left = dying_after
        with suppress(LeaderDied):
            for _ in range(50):
                if not (self.watched.touched or self.watched.needs_judging):
                    break
                await self._reconciler.reconcile()
            else:
                raise AssertionError(f"the reconciler does not come to rest: {self.watched.touched}")
        if dying_after is not None:
            its_other_writers = asyncio.all_tasks() - {asyncio.current_task()}
            await asyncio.gather(*its_other_writers, return_exceptions=True)
            self._start_a_leader()

    def unsettled(self):
        """By name, why each Lot is not simply in force as it was written."""
        return {
            name: [each["message"] for each in stored["status"]["conditions"]]
            for name, stored in self.lots.items()
            if not is_in_force(stored)
        }

    # What the operator asks of Kubernetes.

    async def patch(self, url, operations):
        if self._writes_left == 0:
            raise LeaderDied
        self._writes_left = self._writes_left and self._writes_left - 1
        stored = copy.deepcopy(self.lots[url.removesuffix("/status").rpartition("/")[2]])
        *_, last = operations
        (stored if last["path"] == "/status" else stored["metadata"])[last["path"].rpartition("/")[2]] = last["value"]
        self._store(stored)
        return stored

    async def request(self, *_):
        """An Event."""

    async def unless_gone(self, *_):
        return {"metadata": {"name": "space"}}

"""kopf's admission handlers. They take a request apart, and leave the judging to others."""

import asyncio
import json
from collections.abc import AsyncIterator, Awaitable, Mapping
from typing import Any, TypeVar

import kopf
from aiohttp import web

from lotkeeper.clock import clock
from lotkeeper.controller import metrics
from lotkeeper.controller.admission.bookings import Bookings
from lotkeeper.controller.admission.lots import LotAdmission
from lotkeeper.controller.admission.pins import admit_pin
from lotkeeper.controller.admission.pods import admit_pod, await_pin
from lotkeeper.controller.admission.policies import admit_policy
from lotkeeper.controller.admission.result import AdmissionResult
from lotkeeper.controller.callers import caller_of
from lotkeeper.controller.resource_types import LOTS, PINS, POLICIES
from lotkeeper.controller.state.authorship import ANNOTATION, Authorship, authorship_text, read_authorship
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.kube.client import KubeClient, KubeError
from lotkeeper.kube.objects import KubeObject, UserInfo
from lotkeeper.kube.resource_types import PODS, ResourceType
from lotkeeper.kube.reviews import AccessReviewer
from lotkeeper.lots.ownership import Caller
from lotkeeper.lots.paths import printable
from lotkeeper.lots.violations import Reason, Rejected, Violation, describe

_LARGEST_REVIEW = 8 * 2**20  # an object may be 3 MiB, and an update brings two
_MOST_WARNINGS = 20

Answer = TypeVar("Answer")


class Webhooks:
    def __init__(self, kube: KubeClient, cluster: ClusterState, reviewer: AccessReviewer, bookings: Bookings) -> None:
        self._kube = kube
        self._cluster = cluster
        self._reviewer = reviewer
        self._lots = LotAdmission(kube, cluster, bookings)
        self._ids: dict[str, ResourceType] = {}
        self._review: kopf.WebhookFn | None = None

    @property
    def is_serving(self) -> bool:
        return self._review is not None and self._cluster.loaded

    def register(self, registry: kopf.OperatorRegistry, settings: kopf.OperatorSettings) -> None:
        settings.admission.server = self._take_over
        for kind in (LOTS, PINS):
            name = f"stamp-{kind.plural}"
            self._ids[name] = kind
            kopf.on.mutate(kind.api_version, kind.plural, id=name, registry=registry)(self._stamp)
        for kind in (LOTS, PINS, POLICIES):
            name = f"validate-{kind.plural}"
            self._ids[name] = kind
            kopf.on.validate(kind.api_version, kind.plural, id=name, param=kind, registry=registry)(self._validate)
        self._ids["mount-pods"] = PODS
        kopf.on.mutate(PODS.api_version, PODS.plural, id="mount-pods", registry=registry)(self._mount)
        for kind in (LOTS, PINS, POLICIES, PODS):
            for result in ("Admitted", *Reason):  # from 0, or Prometheus would miss the first of each
                metrics.ADMISSIONS.labels(kind.name, result)

    async def _take_over(self, review: kopf.WebhookFn) -> AsyncIterator[kopf.WebhookClientConfig]:
        """Stands in for kopf's server, which allows all on an unknown path, and cannot renew its certificate."""
        self._review = review
        yield {}
        await asyncio.Event().wait()

    def application(self) -> web.Application:
        application = web.Application(client_max_size=_LARGEST_REVIEW)
        application.router.add_post("/{id}", self._serve)
        return application

    async def _serve(self, request: web.Request) -> web.Response:
        if not self._review or not self.is_serving:
            raise web.HTTPServiceUnavailable(text="Lotkeeper is still loading the lots")
        try:
            review = json.loads(await request.read())
            name = request.match_info["id"]
            if name not in self._ids or review["request"]["resource"]["resource"] != self._ids[name].plural:
                raise web.HTTPNotFound(text="there is no such webhook for this resource")
            with metrics.ADMISSION_SECONDS.time():
                return web.json_response(await self._review(review, webhook=name))
        except (ValueError, KeyError, TypeError) as error:
            raise web.HTTPBadRequest(text=f"this is not an AdmissionReview: {error!r}") from None

    async def _stamp(self, *, userinfo: Any, patch: kopf.Patch, old: Any = None, new: Any = None, **_: Any) -> None:
        # The schema is checked after this, and refuses an object whose spec is missing or no mapping.
        if new is None or not isinstance(new.get("spec"), Mapping):
            return
        before = _parsed(old)
        after = KubeObject.model_validate(dict(new))
        if before and before.spec == after.spec:
            text = authorship_text(before)
        else:
            user = UserInfo.model_validate(userinfo)
            author = await _answered(caller_of(self._reviewer, user, after.metadata.namespace))
            text = Authorship(author, clock()).text(after.spec)
        if text != authorship_text(after):
            patch.metadata.annotations[ANNOTATION] = text

    async def _mount(self, *, patch: kopf.Patch, new: Any = None, **_: Any) -> None:
        pod = KubeObject.model_validate(dict(new))
        await await_pin(self._cluster, pod)
        try:
            patch.update(admit_pod(self._cluster, pod))
        except Rejected as rejected:
            _conclude(PODS, rejected.violations)
        else:
            _conclude(PODS, [])

    async def _validate(
        self,
        *,
        userinfo: Any,
        dryrun: bool,
        warnings: list[str],
        old: Any = None,
        new: Any = None,
        param: Any = None,
        **_: Any,
    ) -> None:
        user = UserInfo.model_validate(userinfo)
        try:
            answer = await _answered(self._judge(param, _parsed(old), _parsed(new), user, dryrun))
        except Rejected as rejected:
            answer = AdmissionResult(rejected.violations)
        warnings += map(printable, answer.warnings[:_MOST_WARNINGS])
        _conclude(param, answer.denials)

    async def _judge(
        self, kind: ResourceType, old: KubeObject | None, new: KubeObject | None, user: UserInfo, dry_run: bool
    ) -> AdmissionResult:
        subject = new or old
        if subject is None:
            return AdmissionResult()
        if old and new and old.spec == new.spec:
            return AdmissionResult() if kind == POLICIES or authorship_text(old) == authorship_text(new) else _forged()
        if kind == POLICIES:
            return await admit_policy(self._cluster, self._reviewer, new, user) if new else AdmissionResult()
        caller = await caller_of(self._reviewer, user, subject.metadata.namespace)
        if new and not _is_by(new, caller):
            return _forged()
        if kind == PINS:
            return await admit_pin(self._kube, self._cluster, subject, old, caller, deleting=new is None)
        if new:
            return await self._lots.write(new, old, caller, dry_run=dry_run)
        return await self._lots.delete(subject, caller, dry_run=dry_run)


def _conclude(kind: ResourceType, denials: list[Violation]) -> None:
    reason = next((denial.reason for denial in denials), "Admitted")
    metrics.ADMISSIONS.labels(kind.name, reason).inc()
    if denials:
        raise kopf.AdmissionError(printable(describe(denials)), code=403 if reason == Reason.NOT_OWNER else 400)


def _parsed(body: Mapping[str, Any] | None) -> KubeObject | None:
    return KubeObject.model_validate(dict(body)) if body else None


def _is_by(body: KubeObject, caller: Caller) -> bool:
    authorship = read_authorship(body)
    return authorship is not None and authorship.author == caller


def _forged() -> AdmissionResult:
    message = "only Lotkeeper's mutating webhook sets it; leave it alone, and check that this webhook is installed"
    return AdmissionResult([Violation(Reason.NOT_OWNER, f"metadata.annotations[{ANNOTATION}]", message)])


async def _answered(question: Awaitable[Answer]) -> Answer:
    try:
        return await question
    except KubeError as error:
        raise kopf.AdmissionError(f"Lotkeeper cannot check your rights ({error}); try again", code=503) from None

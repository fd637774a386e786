"""Asks Kubernetes who a caller is, and what RBAC lets them do."""

import hashlib
import time
from typing import NamedTuple

from lotkeeper.jsontypes import Json
from lotkeeper.kube.cache import compact
from lotkeeper.kube.client import KubeClient
from lotkeeper.kube.objects import AuthReview, ReviewStatus, UserInfo
from lotkeeper.kube.rbac import Right

_REMEMBER_SECONDS = 10
_MOST_REMEMBERED = 10_000


class _Remembered(NamedTuple):
    status: ReviewStatus
    until: float


class AccessReviewer:
    def __init__(self, kube: KubeClient) -> None:
        self._kube = kube
        self._remembered: dict[bytes, _Remembered] = {}

    async def identify(self, token: str, audience: str | None = None) -> UserInfo | None:
        spec = {"token": token, "audiences": [audience] if audience else None}
        status = await self._review("/apis/authentication.k8s.io/v1/tokenreviews", spec)
        return status.user if status.authenticated else None

    async def allows(
        self, user: UserInfo, namespace: str, right: Right, name: str = "", *, remembers_denial: bool = False
    ) -> bool:
        """A right that was just granted counts at once, unless the caller `remembers_denial` to save a request."""
        spec: Json = {"user": user.username, "groups": user.groups, "uid": user.uid, "extra": user.extra}
        spec["resourceAttributes"] = {"namespace": namespace, "name": name, **right._asdict()}
        status = await self._review(
            "/apis/authorization.k8s.io/v1/subjectaccessreviews", spec, remembers_denial=remembers_denial
        )
        return status.allowed

    async def _review(self, url: str, spec: Json, *, remembers_denial: bool = False) -> ReviewStatus:
        key = hashlib.sha256(compact(spec).encode()).digest()
        now = time.monotonic()
        known = self._remembered.get(key)
        if known and now < known.until and (remembers_denial or known.status.allowed or known.status.authenticated):
            return known.status
        status = AuthReview.model_validate(await self._kube.request("POST", url, {"spec": spec}, seconds=5)).status
        if len(self._remembered) >= _MOST_REMEMBERED:
            self._remembered.clear()
        if remembers_denial or status.allowed or status.authenticated:
            self._remembered[key] = _Remembered(status, now + _REMEMBER_SECONDS)
        return status

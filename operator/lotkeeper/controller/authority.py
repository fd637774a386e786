"""Asks Kubernetes who a caller is, and what RBAC lets them do."""

import hashlib
import time
from collections.abc import Mapping
from typing import Any

from lotkeeper.controller.kube import KubeClient
from lotkeeper.controller.rights import ADMINISTER, Right
from lotkeeper.controller.state.resources import compact
from lotkeeper.jsontypes import Json
from lotkeeper.lots.ownership import Caller

_REMEMBER_SECONDS = 10
_MOST_REMEMBERED = 10_000

User = Mapping[str, Any]  # Kubernetes' UserInfo


class AccessReviewer:
    def __init__(self, kube: KubeClient) -> None:
        self._kube = kube
        self._remembered: dict[bytes, tuple[float, Json]] = {}

    async def identify(self, token: str, audience: str | None = None) -> User | None:
        spec = {"token": token, "audiences": [audience] if audience else None}
        status = await self._review("/apis/authentication.k8s.io/v1/tokenreviews", spec)
        user: User | None = status["user"] if status.get("authenticated") else None
        return user

    async def allows(self, user: User, namespace: str, right: Right, name: str = "") -> bool:
        spec = {"user": user.get("username"), **{key: user.get(key) for key in ("groups", "uid", "extra")}}
        spec["resourceAttributes"] = {"namespace": namespace, "name": name, **right._asdict()}
        status = await self._review("/apis/authorization.k8s.io/v1/subjectaccessreviews", spec)
        return bool(status.get("allowed"))

    async def caller(self, user: User, namespace: str) -> Caller:
        administrator = await self.allows(user, namespace, ADMINISTER)
        return Caller(user.get("username", ""), tuple(user.get("groups") or ()), administrator)

    async def _review(self, url: str, spec: Json) -> Json:
        key, now = hashlib.sha256(compact(spec).encode()).digest(), time.monotonic()
        if (known := self._remembered.get(key)) and now < known[0]:
            return known[1]
        status: Json = (await self._kube.request("POST", url, {"spec": spec}, seconds=5))["status"]
        if len(self._remembered) >= _MOST_REMEMBERED:
            self._remembered.clear()
        if status.get("allowed") or status.get("authenticated"):  # a right that was just granted counts at once
            self._remembered[key] = now + _REMEMBER_SECONDS, status
        return status

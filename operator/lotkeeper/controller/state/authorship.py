"""The annotation in which the webhook notes who last changed a spec."""

import hashlib
import json
from typing import NamedTuple

from lotkeeper.jsontypes import Json
from lotkeeper.kube.objects import KubeObject
from lotkeeper.lots.ownership import Caller
from lotkeeper.lots.times import parse_time, rfc3339
from lotkeeper.manifests.fields import GROUP

ANNOTATION = f"{GROUP}/changed-by"


class Authorship(NamedTuple):
    author: Caller
    at: int

    def text(self, spec: Json) -> str:
        user = self.author.user
        groups = self.author.groups
        administrator = self.author.administrator
        fields = {"user": user, "groups": groups, "administrator": administrator, "time": rfc3339(self.at)}
        return json.dumps(fields | {"spec": _digest(spec)}, separators=(",", ":"))


def _digest(spec: Json) -> str:
    return hashlib.sha256(json.dumps(spec, sort_keys=True).encode()).hexdigest()[:32]


def authorship_text(body: KubeObject) -> str | None:
    return body.metadata.annotations.get(ANNOTATION)


def read_authorship(body: KubeObject) -> Authorship | None:
    """None where the spec was written past the webhook, so that its author is unknown."""
    try:
        fields = json.loads(authorship_text(body) or "")
        if fields["spec"] != _digest(body.spec):
            return None
        author = Caller(str(fields["user"]), tuple(map(str, fields["groups"])), fields["administrator"] is True)
        return Authorship(author, parse_time(fields["time"]))
    except (ValueError, KeyError, TypeError, RecursionError):
        return None

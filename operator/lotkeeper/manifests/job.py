"""The part of a LotPolicy that says how its Jobs run."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from lotkeeper.manifests.fields import GROUP, Model, Name, Quantity, Text
from lotkeeper.manifests.parsing import FieldError

Id = Annotated[int, Field(ge=0, le=2**31 - 1)]

_WORD = "[A-Za-z0-9](?:[-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?"
_KEY = re.compile(f"(?:[a-z0-9](?:[-a-z0-9.]{{0,251}}[a-z0-9])?/)?{_WORD}")
_LABEL_VALUE = re.compile(f"(?:{_WORD})?")
_RESERVED_DOMAINS = (f"{GROUP}/", "batch.kubernetes.io/")
_RESERVED_KEYS = ("app.kubernetes.io/name", "job-name", "controller-uid")


class Resources(Model):
    requests: dict[Literal["cpu", "memory", "ephemeral-storage"], Quantity] = Field(default_factory=dict)
    """What the pod is sure to get: cpu, memory and ephemeral-storage."""
    limits: dict[Literal["cpu", "memory", "ephemeral-storage"], Quantity] = Field(default_factory=dict)
    """The most that the pod may use."""


class Toleration(Model):
    key: Text | None = None
    """The taint's key."""
    operator: Literal["Equal", "Exists"] | None = None
    """Whether the taint's value must be equal, or may be anything."""
    value: Text | None = None
    """The taint's value."""
    effect: Literal["NoSchedule", "PreferNoSchedule", "NoExecute"] | None = None
    """The taint's effect."""
    toleration_seconds: int | None = None
    """How long a NoExecute taint is tolerated."""


class JobSettings(Model):
    resources: Resources | None = None
    """The resources of each Job's container."""
    run_as_user: Id | None = None
    """Omitted: the user of the pod that mounts the claim. A Job is root only where this is 0."""
    run_as_group: Id | None = None
    """Omitted: the group of that pod."""
    tolerations: list[Toleration] | None = None
    """Omitted: those of that pod."""
    node_selector: dict[Text, Text] | None = None
    """Omitted: that pod's node, for a ReadWriteOnce claim."""
    priority_class_name: Name | None = None
    """The priority class of the Jobs' pods."""
    service_account_name: Name | None = None
    """The Jobs' ServiceAccount, such as the cache's on OpenShift. They get no token for it. Omitted: default."""
    labels: dict[Text, Text] = Field(default_factory=dict)
    """Further labels of the Jobs and their pods."""
    annotations: dict[Text, Text] = Field(default_factory=dict)
    """Annotations of the Jobs and their pods."""

    @model_validator(mode="after")
    def _kubernetes_would_take_them(self) -> Self:
        for field, keys in (("labels", self.labels), ("annotations", self.annotations)):
            for key in keys:
                if not _KEY.fullmatch(key):
                    raise FieldError(field, f"{key!r} is no key; write a name such as team or example.org/team")
                if key in _RESERVED_KEYS or key.startswith(_RESERVED_DOMAINS):
                    raise FieldError(field, f"Lotkeeper or Kubernetes sets {key}; choose another key")
        for key, value in self.labels.items():
            if not _LABEL_VALUE.fullmatch(value):
                message = f"the value of {key} may be 63 letters and digits, with - _ . between them"
                raise FieldError("labels", f"{message}; shorten it, or make it an annotation")
        return self
